"""How the tests compare results."""


def answer(result):
    """Its JSON, without the count of the work that found it."""
    return {key: value for key, value in result.to_dict().items() if key != "stats"}
