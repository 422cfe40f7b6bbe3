from .api.fit import fit_series as fit_series
from .api.inference import forecast as forecast, loading_intervals as loading_intervals
from .api.study import load_study as load_study, run_study as run_study
from .api.study_result import StudyResult as StudyResult
from .data.series import MatrixSeries as MatrixSeries
from .dgp.base import Sample as Sample
from .dgp.elliptical import EllipticalModel as EllipticalModel
from .dgp.general.model import GeneralModel as GeneralModel
from .dgp.noise import Gaussian as Gaussian, SkewedT as SkewedT, Stable as Stable, StudentT as StudentT
from .dgp.paper import (
    ContaminatedModel as ContaminatedModel,
    GapsModel as GapsModel,
    HeteroskedasticModel as HeteroskedasticModel,
    LevelsModel as LevelsModel,
    PaperModel as PaperModel,
    WeakFactorModel as WeakFactorModel,
)
from .estimators.adaptive_pe import AdaptivePE as AdaptivePE
from .estimators.alpha_pca import AlphaPCA as AlphaPCA, alpha_er as alpha_er
from .estimators.autocov import AutoCov as AutoCov, autocov_er as autocov_er
from .estimators.cross_validation import cv_factors as cv_factors
from .estimators.huber_pe import HuberPE as HuberPE, huber_er as huber_er
from .estimators.ihr import IHR as IHR
from .estimators.monitoring.monitor import monitor as monitor
from .estimators.mpca import MPCA as MPCA, mer_f as mer_f, mer_op as mer_op
from .estimators.mrts import MRTS as MRTS, mker as mker
from .estimators.pairwise_pca import PairwisePCA as PairwisePCA, pairwise_er as pairwise_er
from .estimators.pe import PE as PE, iter_er as iter_er, iter_er_yu as iter_er_yu
from .estimators.rmfa import RMFA as RMFA
from .estimators.sequential_test import sequential_test as sequential_test
from .exceptions import InputError as InputError, RunError as RunError
from .fitting.result import FitResult as FitResult
from .io.reader import read_series as read_series
from .metrics.intervals import LoadingIntervals as LoadingIntervals
from .metrics.losses import subspace_distance as subspace_distance

__version__: str
