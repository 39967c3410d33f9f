"""What is proved: the obligations, the exact checker and the certificate file."""

from cbc_filter.certificate.certificate import Certificate

__all__ = ["Certificate"]
