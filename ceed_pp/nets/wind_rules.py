"""What a wind farm's data must satisfy."""

from ceed_pp.arrays import Flags, Floats


def wind_faults(farms: Floats) -> list[tuple[Flags, str, str, str]]:
    """(which farms, column, problem, remedy) for each rule, from rows of `columns.WIND`."""
    rated_mw, scale, shape, cut_in, rated_speed, cut_out, _, shortfall, surplus = farms.T
    positive = ("it is not above zero", "Give a positive number")
    not_negative = ("it is negative", "Give zero or more")
    order = "Keep 0 <= cut_in_m_per_s < rated_m_per_s <= cut_out_m_per_s"
    return [
        (rated_mw <= 0, "rated_p_mw", *positive),
        (scale <= 0, "weibull_scale_m_per_s", *positive),
        (shape <= 0, "weibull_shape", *positive),
        (cut_in < 0, "cut_in_m_per_s", "the speed is negative", order),
        (rated_speed <= cut_in, "rated_m_per_s", "it is not above cut_in_m_per_s", order),
        (cut_out < rated_speed, "cut_out_m_per_s", "it is below rated_m_per_s", order),
        (shortfall < 0, "shortfall_cost_per_mwh", *not_negative),
        (surplus < 0, "surplus_cost_per_mwh", *not_negative),
    ]
