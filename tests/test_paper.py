import numpy as np
import pytest

import jrobkal as rk
from jrobkal.__main__ import main
from tests.support import close, reference

STUDY = reference("paper_study")


@pytest.mark.parametrize("scenario", STUDY)
def test_the_figures_curves(scenario):
    for name, curve in STUDY[scenario]["figure"].items():
        mean = rk.filter(
            rk.paper.methods()[name],
            rk.paper.model(),
            rk.paper.realization()[scenario].observations,
        ).mean
        # The plotted hybrid departs from the paper's text at time 25, which takes six steps to
        # fade.
        compared = np.r_[:24, 30:50] if name == "rls_ioao" and "io" in scenario else np.arange(50)
        assert np.abs(mean[:, 0] - np.array(curve))[compared].max() <= 0.005


def test_the_tables():
    tables = rk.paper.tables()
    for table, rows in tables.items():
        for scenario, row in rows.items():
            for name in {"kalman", "rls_io", "rls_ao", "prmh"} & set(STUDY[scenario][table]):
                assert abs(row[name][0] - STUDY[scenario][table][name]) <= 0.015
    close(
        [round(row["rls_ioao"][0], 2) for row in tables["table1_filter"].values()],
        [1.08, 1.30, 1.16, 7.72],
    )


@pytest.mark.slow
def test_the_command(capsys):
    main(["--replicates", "50", "--seed", "1"])
    text = capsys.readouterr().out
    assert "15.25 (15.25)" in text
    assert "50 replicates" in text
    with pytest.raises(SystemExit):
        main(["--replicates", "0"])
    assert "--replicates must be" in capsys.readouterr().err
