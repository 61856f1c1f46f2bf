import nosd_torch as nosd
from nosd_torch.strategy import size
from tests import systems


def test_growth_pays_once_the_pace_has_fallen_by_the_ratio_of_costs():
    steady, fading = [-0.1 * k for k in range(12)], [0.6**k for k in range(12)]
    assert not size.growth_pays(steady, 2.25) and size.growth_pays(fading, 2.25)
    assert not size.growth_pays(fading, 100) and not size.growth_pays(fading[:5], 2.25)


def test_a_run_starts_smaller_where_a_step_is_dear():
    hams = [systems.molecule(systems.WATER, basis) for basis in ("sto-3g", "cc-pvtz")]
    small, large = (size.first_size(nosd.SlaterSum.from_reference(x, 1), x) for x in hams)
    assert large < small
