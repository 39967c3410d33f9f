"""The errors that users meet. Every message names the cause and what to do next."""


class InputError(ValueError):
    """A file or an argument is wrong, ambiguous or past a stated limit. The command exits with 2."""


class ProofError(ValueError):
    """A certificate's proof does not hold. The command exits with 1."""


class SynthesisError(RuntimeError):
    """The search found no certificate. The command exits with 1."""


class SafetyWarning(UserWarning):
    """An assumption of the guarantee does not hold. Each kind warns once; `info` and `detail` tell of every step."""
