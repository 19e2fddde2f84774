"""What a fit may ask for, and the scope within which a model or a method can give it."""

import enum
from collections.abc import Mapping
from typing import NamedTuple, Self

from jaxfrk.errors import JaxfrkError


class Feature(enum.Enum):
    """The value is what an error calls it."""

    VARIABLES = "several formulas"
    CONDITIONAL = "`conditional`"
    TIME = "`time`"
    DYNAMICS = "`dynamics`"
    UPDATE = "`update`"
    GROUPS = "`by`"
    WARP = "`warp`"
    VARYING = "`varying`"
    BARRIER = "`barrier`"
    BAUS = "`baus`"
    AVERAGED = "BAUs with average=True"
    FINE_SCALE_WEIGHTS = "fine-scale weights"
    CENSORED = "censored values"
    FAMILY = "a family other than the Gaussian"
    HURDLE = "a hurdle"
    EFFECTS = "s(), field() or (1 | group) in the formula"
    OFFSET = "offset() in the formula"
    STD = "`std`"
    WEIGHTS = "`weights`"
    SUMS = "aggregate='sum'"
    GEOMETRY = "a geometry in place of `coords`"
    CURVED = "a manifold that is not flat"
    OWN_METRIC = "a distance of your own"
    IRREGULAR = "irregular times"
    FOOTPRINTS = "rows that cover polygons or several periods"
    DATASETS = "several data sets"
    NAMED_BASIS = "the name of a basis"
    PREDICTIVE_PROCESS = "a predictive process"
    NEIGHBOURS = "`neighbours`"
    KERNEL = "`kernel`"
    MANY_AXES = "more than three coordinates"
    DEPTH = "a depth beside the sphere"
    PRIOR = "`prior`"
    UNSTRUCTURED = "an unstructured prior"
    EP = "method='ep'"
    LAPLACE = "method='laplace'"
    EM = "method='em'"
    NUTS = "method='nuts'"
    ADAPTIVE = "method='adaptive'"
    FLOAT32 = "float32"


Features = frozenset[Feature]
NONSTATIONARY = Feature.WARP, Feature.VARYING, Feature.BARRIER, Feature.ADAPTIVE


def present(marks: Mapping[Feature, object]) -> Features:
    """Return the features whose marks are true."""
    return frozenset(feature for feature, mark in marks.items() if mark)


class Scope(NamedTuple):
    """The features that a model or a method supports, and the words for refusing another.

    Attributes:
        reasons: For some of those that it lacks, why, and what to use. The `remedy` serves for the others.
    """

    subject: str
    features: Features
    remedy: str
    reasons: tuple[tuple[Feature, str], ...] = ()

    @classmethod
    def all_but(cls, subject: str, *lacking: Feature, remedy: str) -> Self:
        """Support every feature but these."""
        return cls(subject, frozenset(Feature) - set(lacking), remedy)

    @classmethod
    def without(cls, subject: str, reasons: Mapping[Feature, str]) -> Self:
        """Support every feature but those that have a reason."""
        return cls(subject, frozenset(Feature) - set(reasons), "", tuple(reasons.items()))

    def called(self, subject: str) -> Self:
        """Return the same scope under another name."""
        return self._replace(subject=subject)

    def allows(self, asked: Features) -> bool:
        """Say whether all of these are supported."""
        return asked <= self.features

    def check(self, asked: Features) -> None:
        """Raise for the first that is not."""
        for feature in filter((asked - self.features).__contains__, Feature):
            reason = dict(self.reasons).get(feature, self.remedy)
            raise JaxfrkError(f"{self.subject} does not work with {feature.value}. {reason}")
