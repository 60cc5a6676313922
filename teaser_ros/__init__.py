"""Certifiable point cloud registration with no initial guess."""

from .budget import Budget
from .errors import InputError
from .result import Certificate, CertificateStatus, Reason, Result
from .settings import Settings

__version__ = "0.1.0"
__all__ = ["Budget", "Certificate", "CertificateStatus", "InputError", "Reason", "Result", "Settings"]
