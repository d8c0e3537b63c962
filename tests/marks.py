import pytest

few_levels = pytest.mark.filterwarnings("ignore:the truncation error .* raise the levels")
"""The model has few levels on purpose, and so does its reference. Any other truncation warning is still an error."""
