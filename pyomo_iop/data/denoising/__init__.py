"""The denoiser, which is the semiparametric estimator's first step."""

from pyomo_iop.data.denoising.smoother import Denoised, Smoother, check_bandwidth, denoise

__all__ = ["Denoised", "Smoother", "check_bandwidth", "denoise"]
