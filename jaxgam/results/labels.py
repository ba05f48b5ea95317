"""The terms that a label stands for."""

from collections.abc import Iterable

from jaxgam.formula.model import matching_label
from jaxgam.formula.study import Study
from jaxgam.formula.terms import Term

Labels = str | Iterable[str]


def positions(study: Study, labels: Labels) -> list[int]:
    """The positions of the named terms, each once and in the order given.

    A label without its level of ``by``, or without its category, stands for all of them.
    """
    terms_by_label: dict[str, list[int]] = {}
    for j, term in enumerate(study.model.terms):
        for label in _labels_of(study, term):
            terms_by_label.setdefault(label, []).append(j)
    terms_by_label |= {term.label: [j] for j, term in enumerate(study.model.terms)}
    named = [labels] if isinstance(labels, str) else labels
    known = list(terms_by_label)
    each = (terms_by_label[known[matching_label(label, known)]] for label in named)
    return list(dict.fromkeys(j for indices in each for j in indices))


def _labels_of(study: Study, term: Term) -> list[str]:
    labels = [term.label, study.stem(term)]
    if study.family.repeats_formula:
        category = study.family.suffixes(study.model.n_predictors)[term.predictor]
        labels += [label.removesuffix(category) for label in labels]
    return list(dict.fromkeys(labels))
