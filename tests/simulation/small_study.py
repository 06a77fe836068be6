"""A small study that prints its result, alone or as ``small_study.py PORT RANK``."""

import json
import sys

import jax

import jrobkal as rk


def run(**options):
    scenarios = {"ao": rk.outliers.additive(0.1, 10.0)}
    result = rk.study(
        {"rls": rk.rls_ao(1.0)},
        rk.paper.model(),
        scenarios,
        jax.random.key(3),
        steps=20,
        replicates=101,
        **options,
    )
    return [result.mse["ao"]["rls"], result.stderr["ao"]["rls"], *result.mse_by_step["ao"]["rls"]]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[2]),
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
    print(
        json.dumps(
            {"devices": jax.device_count(), "values": run(chunk_size=7), "alone": run(devices=1)}
        )
    )
