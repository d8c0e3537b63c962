"""The one loop by which a tolerance is met, for a single run, a mean over noise or a sum over clusters."""

import abc


class ErrorSource(abc.ABC):
    """One approximation, such as the steps or the basis. It holds its present setting, and knows its own error."""

    @abc.abstractmethod
    def error(self) -> float:
        """At the present setting. It makes any run that this needs, and only once."""

    @abc.abstractmethod
    def allowed(self) -> float:
        """Its share of the tolerance."""

    @abc.abstractmethod
    def tighten(self) -> bool:
        """Moves to the setting that is predicted to meet its share. False if there is no better one."""

    def misses(self) -> bool:
        return not self.error() <= self.allowed()


def meet_tolerance(*sources: ErrorSource) -> None:
    """Tightens the first source that misses its share, until none does or none can do better.

    After each change it starts again from the first, since one setting may change the errors of the others.
    """
    while any(source.misses() and source.tighten() for source in sources):
        pass
