"""How many instruments a fit takes."""

import numpy as np

from fastcapce import SieveCAPCE
from fastcapce.simulation import Study


def test_a_modest_instrument_gets_fewer_functions_and_honest_intervals():
    def design(strength):
        def draw(n, rng):
            z, w, h, e = rng.normal(size=(4, n))
            x = strength * z + h
            return {
                "outcome": x + 2 * h + e,
                "treatment": x,
                "instrument": z,
                "covariates": w,
                "truth": 1,
            }

        return draw

    def count(strength):
        roles = design(strength)(10_000, np.random.default_rng(0))
        del roles["truth"]
        return SieveCAPCE().fit(**roles).diagnostics_.n_instruments

    assert count(0.12) < count(1) / 2
    study = Study({"modest": design(0.12)}, {"it": SieveCAPCE()}, [10_000], 40, test_size=500)
    rows = study.run(n_jobs=1)
    assert rows["coverage"].mean() >= 0.9
    assert rows["width"].median() < 10 * rows["mse"].mean() ** 0.5
