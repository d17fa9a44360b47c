"""The default of `model_error`. Nothing heavy is imported here."""


class DefaultShare(float):
    """A share of the flow that nobody has set. An equal number that was set keeps a meaning of its own."""


MODEL_ERROR = DefaultShare(0.03)
"""The share of the flow by which two numerical schemes differ, and so the least that a model errs."""
