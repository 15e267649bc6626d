"""The modules of the first release, whose run stores name jaxuq's functions by module.

This is a record, so it stays as it is when files move.
"""

_FOLDERS = {
    "jaxuq._assess": "assess band campaign cloud event lattices ledger patches "
    "result suggest verdict",
    "jaxuq._convergence": "extrapolate gci hypotheses series student",
    "jaxuq": "_errors",
    "jaxuq._inputs": "closed_form distribution gamma_beta incomplete inputs "
    "inverted special transform truncated",
    "jaxuq._intervals": "autodiff averaging box cauchy differences enclose method "
    "result runner search trials",
    "jaxuq._reliability": "adaptive counting design_points estimate events explore "
    "failure form gradient importance limit_state line_sampling "
    "lines mixture subset",
    "jaxuq._runs": "command dispatch evaluate fingerprint function placeholders "
    "process progress runs spelling store",
    "jaxuq._runs.tables": "cells delimited frame read table tecplot workbook",
    "jaxuq._sampling": "binomial bits histogram latin loop monte_carlo propagate "
    "sampler sobol stages tallies",
    "jaxuq._sensitivity": "jacobian local sobol",
    "jaxuq._solvers": "linear marquardt monomials roots unrolled",
    "jaxuq._surrogates": "basis boxes diagnostics diamonds elements files "
    "gaussian_process gp_kernel gp_mesh_error gp_posterior "
    "gp_training lattice lattice_diagnostics matching order "
    "polynomial rational regression richardson surface surrogate "
    "triples",
    "jaxuq.designs": "_classical _design _latin _lattice _selection",
    "jaxuq.models": "_bar _chain _romero",
    "jaxuq.plots": "_axes _convergence _indices _lattices _output _surfaces _tornado",
}
FIRST_MODULES = tuple(
    f"{folder}.{name}" for folder, names in _FOLDERS.items() for name in names.split()
)
