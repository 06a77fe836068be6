"""Print and draw each method's worst case beside its price on clean data."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jrobkal as rk

jax.config.update("jax_enable_x64", True)
RADIUS = 0.1
SIZE = {"steps": 100, "replicates": 2000}
model = rk.paper.model()
key = jax.random.key(0)
names = "kalman", "rls_io", "rls_ioao", "acm", "wolf", "student", "gate", "huber"
methods = {name: getattr(rk, name)() for name in names} | {
    "rls_ao": rk.rls_ao(radius=RADIUS),
    "adaptive": rk.adaptive(rk.student()),
    "switching(0)": rk.switching(0),
    "switching": rk.switching(),
}
clean = rk.study(methods, model, {"clean": ()}, key, **SIZE).mse["clean"]

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
unbounded = []
for name, method in methods.items():
    worst = rk.worst_case(method, model, RADIUS, key, **SIZE)
    print(f"{name:<14}clean {clean[name]:.3f}   worst {worst.mse:.3f} ± {worst.stderr:.3f}")
    if np.isfinite(worst.mse):
        ax.plot(clean[name], worst.mse, "o", label=name)
    else:
        unbounded.append(name)
ax.set_xlabel("MSE on clean data")
ax.set_ylabel("MSE in the worst case found")
ax.set_title(f"Without bound: {', '.join(unbounded)}", fontsize=10)
figure.legend(loc="outside right upper")
figure.savefig(Path(__file__).parent.parent / "docs" / "worst_cases.png", dpi=100)
