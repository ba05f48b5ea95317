"""Older documents as the current version. It works on the JSON alone, and knows no class.

In version 1, kinds and fields were named after the classes and attributes of that release.
Every record keeps its position, so references between them stay as they are.
"""

from typing import Any

Record = dict[str, Any]

_UNPENALIZED = {"n_lines": "unpenalized"}
_SPLINE = {"table": "polynomials", **_UNPENALIZED}
_BATCH = {"_study": "study", "_members": "members"}

# Each kind's new name, and those of its fields that changed; None drops a field.
_RENAMED: dict[str, tuple[str, dict[str, Any]]] = {
    "Study": ("study", {"idle": "idle_rows", "live": "weighted", "labels": "groupings"}),
    "Encoding": ("encoding", {}),
    "Variable": ("variable", {"source": "expression", "kind": "type"}),
    "Link": ("link", {}),
    "Model": ("model", {"lines": "aliasing"}),
    "Lines": ("aliasing", {}),
    "Term": ("term", {"inputs": "variables", "growable": "default_k"}),
    "Parametric": ("parametric", {}),
    "RandomLevels": ("random_effect", {}),
    "PiecewiseBasis": ("spline", _SPLINE),
    "ShapedBasis": ("shaped_spline", _SPLINE),
    "ExactSplineBasis": ("exact_spline", {}),
    "ThinPlate": ("thin_plate", _UNPENALIZED),
    "Tensor": ("tensor", _UNPENALIZED),
    "LocalBasis": ("local", _UNPENALIZED),
    "RankedBasis": ("running", {"kind": "smoother", **_UNPENALIZED}),
    "CustomBasis": ("own_smoother", _UNPENALIZED),
    "Rows": ("rows", {}),
    "Column": ("grouping", {"values": "codes", "kind": None, "levels": None}),
    "Fit": ("fit", {"_study": "study", "_solution": "estimates", "_options": "options"}),
    "Options": ("options", {}),
    "Solution": ("estimates", {}),
    "Members": ("members", {"theta": "params"}),
    "Bootstrap": ("bootstrap", {**_BATCH, "_fit": None, "_resampler": "resampling"}),
    "Resampler": ("resampling", {"unit": "clusters", "sizes": "stratum_sizes"}),
    "Path": ("path", {**_BATCH, "_fit": None, "_along": "along"}),
    "Many": (
        "many",
        {**_BATCH, "_options": "options", "_responses": "responses", "_alone": "alone"},
    ),
    "Responses": ("responses", {}),
    "Transformed": ("transformed_model", {"_response": "response"}),
    "IndexFit": ("index_model", {"_study": "study", "_coef": "coef"}),
    "LocalFit": ("local_likelihood", {**_BATCH, "_near": "neighbourhoods", "_at": "targets"}),
    "Neighbourhoods": ("neighbourhoods", {}),
}

_ADDED: dict[str, dict[str, Any]] = {
    "study": {"doubts": {"tuple": []}},
    "variable": {"ordered": False, "exact": False, "zone": None},
    "term": {"pinned": False},
    "spline": {"selected": False},
    "shaped_spline": {"selected": False},
    "thin_plate": {"selected": False},
    "tensor": {"selected": False, "removed": 0.0},
    "fit": {"digest": None},
    "many": {"cohorts": None, "findings": None, "doubts": {"dict": []}, "by": None},
    "resampling": {"block": 1, "moving": {"tuple": []}, "redrawn": {"tuple": []}},
    "estimates": {"equations": None, "term_sums": None},
}

_FAMILIES = {
    "Family": "own",
    "Robust": "robust",
    "Quantile": "quantile",
    "Gaussian": "gaussian",
    "Binomial": "binomial",
    "Poisson": "poisson",
    "Gamma": "gamma",
    "InverseGaussian": "inverse_gaussian",
    "QuasiPoisson": "quasipoisson",
    "QuasiBinomial": "quasibinomial",
    "NegativeBinomial": "negative_binomial",
    "Tweedie": "tweedie",
    "Beta": "beta",
    "StudentT": "student_t",
    "Ordinal": "ordinal",
    "Multinomial": "multinomial",
    "Cox": "cox",
    "ConditionalLogistic": "conditional_logistic",
    "GaussianLocationScale": "gaussian_location_scale",
    "ZeroInflatedPoisson": "zero_inflated_poisson",
}


def to_current(records: list[Record], version: int) -> list[Record]:
    for step in (from_version_1, from_version_2)[version - 1 :]:
        records = step(records)
    return records


def from_version_2(records: list[Record]) -> list[Record]:
    """A model keeps the centring that it had, and a bootstrap the draws that it made."""

    def added(record: Record) -> dict[str, Any]:
        if record["kind"] == "term":
            return {"centred_on_level": record["fields"]["level"] is not None}
        return {"counts": None} if record["kind"] == "resampling" else {}

    return [record | {"fields": record["fields"] | added(record)} for record in records]


def from_version_1(records: list[Record]) -> list[Record]:
    return [
        _family(record) if record["kind"] in _FAMILIES else _renamed(record, records)
        for record in records
    ]


def _renamed(record: Record, records: list[Record]) -> Record:
    (kind, names), old = _RENAMED[record["kind"]], record["fields"]
    fields = {names.get(name, name): value for name, value in old.items()}
    fields.pop(None, None)
    if kind == "path":  # it needs only the options of the fit that it came from
        fields["options"] = records[old["_fit"]["record"]]["fields"]["_options"]
    return {"kind": kind, "fields": fields | _ADDED.get(kind, {})}


def _family(record: Record) -> Record:
    """Version 1 held every attribute, and what follows from the others is now left out."""
    old = {name.lstrip("_"): _unwrapped(value) for name, value in record["fields"].items()}
    fields = {"type": _FAMILIES[record["kind"]]}
    if record["kind"] == "Robust":
        constants = dict(old["constants"]["dict"])
        fields |= {"base": constants["family"], "rho": old["rho"], "k": constants["k"]}
    else:
        derived = ("concave", "has_expected")
        kept = {name: value for name, value in old.items() if name not in derived}
        fields |= {"most_cases" if name == "most" else name: kept[name] for name in kept}
    return {"kind": "family", "fields": fields}


def _unwrapped(value: Any) -> Any:
    return value.get("wrapped", value) if isinstance(value, dict) else value
