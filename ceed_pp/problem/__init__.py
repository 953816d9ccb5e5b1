"""The dispatch problem, apart from its solvers: objective, limits, evaluator and formulation."""
