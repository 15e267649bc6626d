# The public names. lazy_loader reads this file, and so do type checkers.
from . import designs as designs
from . import models as models
from . import plots as plots
from ._assess.assess import assess as assess
from ._assess.result import Assessment as Assessment
from ._assess.result import Budget as Budget
from ._assess.result import Curve as Curve
from ._bounds import Autodiff as Autodiff
from ._bounds import Balanced as Balanced
from ._bounds import CauchyDeviates as CauchyDeviates
from ._bounds import OneAtATime as OneAtATime
from ._bounds import bounds as bounds
from ._bounds import denoise as denoise
from ._bounds.averaging import Denoised as Denoised
from ._bounds.result import Bounds as Bounds
from ._bounds.search import InnerEstimate as InnerEstimate
from ._convergence.extrapolate import Extrapolation as Extrapolation
from ._convergence.extrapolate import extrapolate as extrapolate
from ._convergence.gci import GridConvergence as GridConvergence
from ._convergence.gci import gci as gci
from ._convergence.gci import least_squares_gci as least_squares_gci
from ._convergence.series import Convergence as Convergence
from ._errors import JaxuqWarning as JaxuqWarning
from ._inputs.closed_form import Exponential as Exponential
from ._inputs.closed_form import Gumbel as Gumbel
from ._inputs.closed_form import LogNormal as LogNormal
from ._inputs.closed_form import Normal as Normal
from ._inputs.closed_form import Triangular as Triangular
from ._inputs.closed_form import Uniform as Uniform
from ._inputs.closed_form import Weibull as Weibull
from ._inputs.distribution import Distribution as Distribution
from ._inputs.gamma_beta import Beta as Beta
from ._inputs.gamma_beta import Gamma as Gamma
from ._inputs.inputs import Inputs as Inputs
from ._inputs.truncated import TruncatedNormal as TruncatedNormal
from ._refinement.lattice_sample import LatticeResult as LatticeResult
from ._refinement.lattice_sample import LatticeStep as LatticeStep
from ._refinement.lattices import climb_lattice as climb_lattice
from ._refinement.lattices import refine_lattice as refine_lattice
from ._refinement.run_study import run_study as run_study
from ._refinement.suggest import suggest as suggest
from ._reliability.adaptive import Adaptive as Adaptive
from ._reliability.estimate import Estimate as Estimate
from ._reliability.failure import failure_probability as failure_probability
from ._reliability.form import Form as Form
from ._reliability.importance import ImportanceSampling as ImportanceSampling
from ._reliability.limit_state import EstimateStatus as EstimateStatus
from ._reliability.limit_state import Estimator as Estimator
from ._reliability.limit_state import LimitState as LimitState
from ._reliability.limit_state import Outcome as Outcome
from ._reliability.line_sampling import LineSampling as LineSampling
from ._reliability.subset import SubsetSimulation as SubsetSimulation
from ._runs.evaluate import evaluate as evaluate
from ._runs.runs import Runs as Runs
from ._sampling.latin import LatinHypercube as LatinHypercube
from ._sampling.monte_carlo import MonteCarlo as MonteCarlo
from ._sampling.propagate import Propagation as Propagation
from ._sampling.propagate import propagate as propagate
from ._sampling.sampler import Sampler as Sampler
from ._sampling.sobol import Sobol as Sobol
from ._sensitivity.local import LocalSensitivity as LocalSensitivity
from ._sensitivity.local import local_sensitivity as local_sensitivity
from ._sensitivity.sobol import SobolIndices as SobolIndices
from ._sensitivity.sobol import sobol_indices as sobol_indices
from ._surrogates.files import load as load
from ._surrogates.files import save as save
from ._surrogates.lattice.diagnostics import LatticeDiagnostics as LatticeDiagnostics
from ._surrogates.lattice.lattice import Lattice as Lattice
from ._surrogates.lattice.lattice import LatticeSurface as LatticeSurface
from ._surrogates.process.gaussian_process import GaussianProcess as GaussianProcess
from ._surrogates.process.surface import Draw as Draw
from ._surrogates.process.surface import (
    ProcessDiagnostics as ProcessDiagnostics,
)
from ._surrogates.process.surface import ProcessSurface as ProcessSurface
from ._surrogates.response_surface.diagnostics import (
    SurfaceDiagnostics as SurfaceDiagnostics,
)
from ._surrogates.response_surface.order import ObservedOrder as ObservedOrder
from ._surrogates.response_surface.order import verify_order as verify_order
from ._surrogates.response_surface.polynomial import Polynomial as Polynomial
from ._surrogates.response_surface.rational import Rational as Rational
from ._surrogates.response_surface.richardson import Richardson as Richardson
from ._surrogates.response_surface.surface import ResponseSurface as ResponseSurface
from ._surrogates.saved import SavedFit as SavedFit
from ._surrogates.surrogate import FitDiagnostics as FitDiagnostics
from ._surrogates.surrogate import FitMethod as FitMethod
from ._surrogates.surrogate import OnMesh as OnMesh
from ._surrogates.surrogate import Surrogate as Surrogate
from ._surrogates.surrogate import fit as fit
from ._tables import Table as Table
from ._tables import read_table as read_table
from .designs import Design as Design

__version__: str
