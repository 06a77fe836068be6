"""The paper's Tables 1 and 2, computed from its own realization."""

import numpy as np

from jrobkal.inference.filtering import filter
from jrobkal.methods.protocol import Method
from jrobkal.paper.design import methods, model, published, realization

# The paper's time 23, where an AO falls inside the trend.
_COINCIDENCE = 22


def tables() -> dict[str, dict[str, dict[str, tuple[float, float]]]]:
    """Return the pairs (computed, printed), indexed as ``[table][scenario][method]``.

    The tables are ``table1_filter``, ``table1_prediction`` and ``table2_filter``. As in the paper,
    a filter's MSE also counts time 0, where every method estimates 0.
    """
    printed = published()
    columns = methods()
    result: dict[str, dict[str, dict[str, tuple[float, float]]]] = {}
    for scenario, series in realization().items():
        states = np.asarray(series.states)
        at_start = float(series.initial_state[0]) ** 2
        for name, method in columns.items():
            predicted = None
            if isinstance(method, Method):
                out = filter(method, model(), series.observations)
                mean = out.mean
                predicted = (np.asarray(out.predicted_mean) - states) ** 2
            else:
                mean = method(model(), series.observations)
            errors = (np.asarray(mean) - states) ** 2
            terms = {
                "table1_filter": np.append(errors, at_start),
                "table1_prediction": predicted,
                "table2_filter": np.append(np.delete(errors, _COINCIDENCE), at_start),
            }
            for table, values in terms.items():
                if values is not None:
                    row = result.setdefault(table, {}).setdefault(scenario, {})
                    row[name] = float(values.mean()), printed[scenario][table][name]
    return result
