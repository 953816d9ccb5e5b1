"""What --help says of each command."""

SUMMARIES = {
    "dispatch": "find the best dispatch",
    "evaluate": "audit dispatches that you bring, without repairing them",
    "pareto": "trace the cost-emission front and its best compromise",
    "losses": "compare Kron's loss formula with the AC load flow",
    "study": "dispatch each row of a profile, on all cores or a Dask cluster",
    "reproduce": "run the source paper's experiments again",
    "cases": "list the bundled cases",
    "template": "write a case's unit table, to fill in and pass as --units",
}
EXAMPLES = {
    "dispatch": [
        "ieee30_wind",
        "ieee30_wind --objective combined --report report.html",
        "units.csv --demand 1800 --b-matrix b.csv --out result.xlsx",
        "case118 --units units.csv --out dispatched.net.json",
        "ieee30_wind --risk 100000 --correlation 0.6",
    ],
    "evaluate": ["valve3 --p-mw 300.27,400,149.73", "ieee30_wind dispatches.csv --out audit.xlsx"],
    "pareto": ["ieee30_wind --report front.html", "ceed10 --sweep both --out front.csv"],
    "losses": ["ieee30", "ieee30_wind --report losses.html"],
    "study": [
        "ieee30_wind --profile profile.csv --out year",
        "valve40 --seeds 30 --algorithms gpsoa,pso --no-refine --out seeds",
        "case118 --profile profile.csv --out year --scheduler tcp://127.0.0.1:8786",
    ],
    "reproduce": ["--out paper"],
    "cases": [""],
    "template": ["case118 --out units.xlsx"],
}
