"""MATPOWER's names for the columns of its matrices, which count from 1."""

BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
CAPABILITY = "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX"
BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"
ANGLES = "ANGMIN ANGMAX"
DCLINE = "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1"


def numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


# What each function returns, in its order, which is not always that of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": numbered("PQ PV REF NONE") | numbered(f"{BUS} LAM_P LAM_Q MU_VMAX MU_VMIN"),
    "idx_gen": numbered(GEN)
    | numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | numbered(f"{CAPABILITY} RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_brch": numbered(BRANCH)
    | numbered("PF QF PT QT MU_SF MU_ST", 14)
    | numbered(ANGLES, 12)
    | numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": numbered("PW_LINEAR POLYNOMIAL") | numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
