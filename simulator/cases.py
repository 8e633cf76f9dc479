"""Published test grids whose lines are given as balanced impedances."""

from simulator.grid import Bus, Der, Grid, Line

# From bus, to bus, r, x and total charging susceptance, per unit of 100 MVA.
_WOOD_WOLLENBERG = (
    (1, 2, 0.10, 0.20, 0.04),
    (1, 4, 0.05, 0.20, 0.04),
    (1, 5, 0.08, 0.30, 0.06),
    (2, 3, 0.05, 0.25, 0.06),
    (2, 4, 0.05, 0.10, 0.02),
    (2, 5, 0.10, 0.30, 0.04),
    (2, 6, 0.07, 0.20, 0.05),
    (3, 5, 0.12, 0.26, 0.05),
    (3, 6, 0.02, 0.10, 0.02),
    (4, 5, 0.20, 0.40, 0.08),
    (5, 6, 0.10, 0.30, 0.06),
)

# From bus, to bus, r and x in ohms, and the load at the to bus in kW and kvar.
_BARAN_WU = (
    (1, 2, 0.0922, 0.0470, 100, 60),
    (2, 3, 0.4930, 0.2511, 90, 40),
    (3, 4, 0.3660, 0.1864, 120, 80),
    (4, 5, 0.3811, 0.1941, 60, 30),
    (5, 6, 0.8190, 0.7070, 60, 20),
    (6, 7, 0.1872, 0.6188, 200, 100),
    (7, 8, 0.7114, 0.2351, 200, 100),
    (8, 9, 1.0300, 0.7400, 60, 20),
    (9, 10, 1.0440, 0.7400, 60, 20),
    (10, 11, 0.1966, 0.0650, 45, 30),
    (11, 12, 0.3744, 0.1238, 60, 35),
    (12, 13, 1.4680, 1.1550, 60, 35),
    (13, 14, 0.5416, 0.7129, 120, 80),
    (14, 15, 0.5910, 0.5260, 60, 10),
    (15, 16, 0.7463, 0.5450, 60, 20),
    (16, 17, 1.2890, 1.7210, 60, 20),
    (17, 18, 0.7320, 0.5740, 90, 40),
    (2, 19, 0.1640, 0.1565, 90, 40),
    (19, 20, 1.5042, 1.3554, 90, 40),
    (20, 21, 0.4095, 0.4784, 90, 40),
    (21, 22, 0.7089, 0.9373, 90, 40),
    (3, 23, 0.4512, 0.3083, 90, 50),
    (23, 24, 0.8980, 0.7091, 420, 200),
    (24, 25, 0.8960, 0.7011, 420, 200),
    (6, 26, 0.2030, 0.1034, 60, 25),
    (26, 27, 0.2842, 0.1447, 60, 25),
    (27, 28, 1.0590, 0.9337, 60, 20),
    (28, 29, 0.8042, 0.7006, 120, 70),
    (29, 30, 0.5075, 0.2585, 200, 600),
    (30, 31, 0.9744, 0.9630, 150, 70),
    (31, 32, 0.3105, 0.3619, 210, 100),
    (32, 33, 0.3410, 0.5302, 60, 40),
)
_BARAN_WU_TIES = ((21, 8, 2.0), (9, 15, 2.0), (12, 22, 2.0), (18, 33, 0.5), (25, 29, 0.5))


def grid_t() -> Grid:
    """The paper's grid T: six buses at 230 kV, with line charging, and generators at buses 2 and 3.

    From A. J. Wood and B. F. Wollenberg, "Power Generation, Operation, and Control", as given by `case6ww` of
    MATPOWER and pandapower. The generators' voltage limits and the trip are the paper's.
    """
    buses = (
        Bus("1"),
        Bus("2", der=Der(p=0.5, v=1.05, q_min=-1.0, q_max=1.0)),
        Bus("3", der=Der(p=0.6, v=1.07, q_min=-1.0, q_max=1.0), v_min=0.93, v_max=1.07),
        *(Bus(name, load=0.7 + 0.7j) for name in "456"),
    )
    lines = tuple(Line(str(a), str(b), complex(r, x), charging=1j * c) for a, b, r, x, c in _WOOD_WOLLENBERG)
    return Grid("T", buses, lines, 100.0, 230.0, slack_voltage=1.05, trip=("2", "6"), paper_sigma=1e-4)


def feeder_33(*, meshed: bool = False) -> Grid:
    """The 33-bus feeder at 12.66 kV, with its five ties open, or closed if `meshed`.

    From M. E. Baran and F. F. Wu, "Network reconfiguration in distribution systems for loss reduction and load
    balancing" (1989), as given by `case33bw` of MATPOWER and pandapower.
    """
    base_mva, base_kv = 10.0, 12.66
    ohm, kw = base_mva / base_kv**2, 1e-3 / base_mva
    loaded = (Bus(str(b), load=complex(p, q) * kw, v_min=0.9, v_max=1.1) for _, b, _, _, p, q in _BARAN_WU)
    lines = (
        *(Line(str(a), str(b), complex(r, x) * ohm) for a, b, r, x, _, _ in _BARAN_WU),
        *(Line(str(a), str(b), complex(z, z) * ohm, closed=meshed) for a, b, z in _BARAN_WU_TIES),
    )
    return Grid("33-meshed" if meshed else "33", (Bus("1"), *loaded), lines, base_mva, base_kv, trip=("7", "8"))
