"""Clean and filter the Nile's flow, 1871 to 1970 (public domain, shipped with statsmodels)."""

import textwrap

from statsmodels.datasets import nile

import jrobkal as rk

table = nile.load_pandas().data
flow = table.set_index(table["year"].astype(int))["volume"]

print(rk.clean(flow), end="\n\n")

# The Gaussian maximum likelihood variances, as rk.fit(rk.local_level, flow, method=rk.kalman())
# finds.
model = rk.local_level(state_var=1469.2, obs_var=15098.5)

print(f"The Nile, {flow.index[0]} to {flow.index[-1]}, as a local level with an unknown start\n")
for kind, method in (("ao", rk.rls_ao), ("io", rk.rls_io)):
    by_radius, by_premium = (
        rk.height_for_radius(model, 0.05, kind=kind),
        rk.height_for_premium(model, 0.05, kind=kind),
    )
    print(
        f"rLS.{kind.upper()}: height {by_radius:.1f} for a radius of 0.05, {by_premium:.1f} for a "
        "premium of 0.05"
    )
    result = rk.filter(method(radius=0.05), model, flow).to_frame()
    years = " ".join(map(str, result.index[result["weight"] < 1]))
    print(
        textwrap.fill(
            f"clipped, by radius, in {years}", 100, initial_indent="  ", subsequent_indent="  "
        )
    )
    levels = ", ".join(f"{level:.0f}" for level in result["mean"][[1898, 1902, 1970]])
    print(f"  level in 1898, 1902 and 1970: {levels}\n")
