"""The steps of a fit, in order."""

from typing import NamedTuple

import numpy as np

from glfit._data.frames import Frame
from glfit._data.rows import Rows
from glfit._data.types import Floats
from glfit._design.design import Design, make_design
from glfit._design.variants import with_family
from glfit._families import Family, GlmFamily
from glfit._fitting import notes
from glfit._fitting.adaptive import adapt
from glfit._fitting.contradiction import contradictions
from glfit._fitting.criteria import (
    CLOSED_FORM,
    Scorer,
    default_criterion,
    lowest,
)
from glfit._fitting.cross_validation import Refit, Validation
from glfit._fitting.family_parameter import with_estimated_parameter
from glfit._fitting.fit import Fit
from glfit._fitting.fitted_path import FittedPath
from glfit._fitting.grid import Grid
from glfit._fitting.loo_check import check_by_loo
from glfit._fitting.noise import with_noise_levels
from glfit._fitting.pair_search import Found, PairSearch
from glfit._fitting.problem import PenaltyOptions, Start, fit_null_model, null_deviance
from glfit._fitting.risk_estimates import estimator
from glfit._fitting.robust_sigma import with_robust_sigma
from glfit._fitting.training import FitOptions, TrainingData
from glfit._formula.encode.encoder import Encoder
from glfit._formula.encode.screening import Tally
from glfit._penalties import make_penalty
from glfit._runtime.progress import one_bar
from glfit._terms import Metric


class EncodedModel(NamedTuple):
    """A model that has read its data."""

    encoder: Encoder
    rows: Rows
    frame: Frame | None  # the formula's columns on the rows used, or on a sample
    tally: Tally
    family: Family
    metric: Metric
    penalty: PenaltyOptions
    search: PairSearch | None = None  # of pairs()
    remarks: tuple[str, ...] = ()  # for the summary


@one_bar()
def fit_model(model: EncodedModel, request: FitOptions) -> tuple[Fit, EncodedModel]:
    """Fit the path, and choose a point on it. With it comes the model, which may have grown."""
    family, sigma, refit, moments = model.family, None, None, None
    if request.sigma is not None and isinstance(family, GlmFamily):
        sigma = float(request.sigma[0])
    options = model.penalty._replace(variance=sigma and sigma**2, start=Start())

    # 0. pairs() finds its terms, after which the model is an ordinary one.
    if (search := model.search) is not None:
        options = options._replace(term_weights=options.term_weights[: len(search.formula.terms)])
        refit = Refit(search, _family_for(search, family, options, request.sigma), options)
        formula, options, with_pairs, moments = search.run(search.rows, refit.family, options)
        rows = search.rows.through(with_pairs)
        model = model._replace(encoder=formula, rows=rows, penalty=options)
    layout = model.encoder.layout

    # 1. One pass gives the Gram matrix, and that gives each group its coordinates. A family
    # may then estimate a parameter of its own.
    design = make_design(
        layout, model.rows, family, model.metric, options.term_weights == 0, moments
    )
    if refit is not None and family.noise_levels is not None and _is_crowded(design, options):
        design = with_family(design, refit.family)
    else:
        design = _with_estimates(design, options, request.sigma)

    # 2. The free terms alone fix λmax. Adaptive weights take a first fit from there.
    problem = adapt(fit_null_model(design, options))

    # 3. The path, each λ with its certificate and its dof.
    grid = Grid.solved(problem, request.tol, request.grid)

    # 4. One dispersion for all of it.
    dispersion = grid.dispersion(sigma)
    scorer = Scorer(problem, dispersion)

    # 5. The grid grows until it holds the minimum of the default criterion and of the user's.
    default = default_criterion(
        problem, grid.path, dispersion.value, grid.builder.ended_by_separation
    )
    select = request.select or default
    name, estimates = {"ebic": "bic", "cv_1se": "cv"}.get(select, select), {}
    grid.grow_for(scorer, {default, name}.intersection(CLOSED_FORM))
    folds = Validation(request.folds, refit)
    if name not in CLOSED_FORM:
        estimate = estimator(name, problem, folds, dispersion.value, request.tol)
        estimates = grid.grow_with(estimate, name, dispersion.value)
    remarks = list(model.remarks)
    if request.select is None and name in CLOSED_FORM:
        row = lowest(scorer.criteria(grid.path)[name])
        if overruling := check_by_loo(problem, grid.path, select, row):
            remarks.append(notes.on_overruling(select, overruling.fault))
            select, name, estimates = "loo", "loo", overruling.estimates

    # 6. What the user must be told.
    best = grid.best(lambda path: (scorer.criteria(path) | estimates)[name])
    has_constant = layout.intercept or design.spans_constant
    null = null_deviance(problem, has_constant)
    remarks += list(notes.on_path(grid, null, name, best))
    remarks += contradictions(problem, grid.path.row(best), dispersion.value)
    notes.warn_of_misses(grid.path, request.tol)

    # 7. What is kept.
    basis = design.basis
    path = FittedPath(
        encoder=model.encoder,
        family=design.family,
        metric=model.metric,
        penalty=options.penalty,
        adaptive=options.adaptive,
        tol=request.tol,
        nobs=design.moments.n,
        n_rows=model.tally.used,
        n_missing=model.tally.missing,
        gaps=dict(model.tally.by_column.most_common()),
        n_weightless=model.tally.weightless,
        has_constant=has_constant,
        null_deviance=null,
        dispersion=dispersion,
        notes=remarks,
        to_raw=design.to_raw,
        y_shift=design.conditioning.y_shift,
        gram_blocks=basis.gram_blocks,
        sizes=basis.sizes,
        group_term=basis.term,
        group_role=basis.role,
        duplicate_of=problem.duplicate_of,
        free=design.free,
        ranks=basis.ranks,
        n_left_out=int(np.isinf(options.term_weights).sum()),
        fits=scorer.score(grid.path),
    )
    data = TrainingData(problem, model.frame, folds, request, grid.builder.blended)
    first = Fit(path, path.fits.row(0), None, data, estimates)
    return first if len(path.fits) == 1 else first.select(select), model


def _family_for(
    search: PairSearch, family: Family, options: PenaltyOptions, sigma: Floats | None
) -> Family:
    """During the search, a family's parameter is that of the main effects."""
    if not family.estimated and family.noise_levels is None:
        return family
    design = search.design(
        Found(search.formula, options, search.with_pairs([])), search.rows, family
    )
    return _with_estimates(design, options, sigma).family


def _is_crowded(design: Design, options: PenaltyOptions) -> bool:
    """Whether pairs, which were picked for fitting the noise, would use up too much of it."""
    terms = zip(design.layout.terms, options.term_weights, strict=True)
    return sum(term.width for term, weight in terms if weight != np.inf) > design.raw.nobs / 2


def _with_estimates(design: Design, options: PenaltyOptions, sigma: Floats | None) -> Design:
    """They do not depend on the penalty that the user chose, but for weights from REML."""
    if not design.family.estimated and design.family.noise_levels is None:
        return design
    plain = PenaltyOptions(make_penalty("group_lasso"), options.term_weights, False)
    if design.family.estimated:
        plain = plain._replace(adaptive=options.adaptive == "reml" and "reml", start=options.start)
        if design.family.robust_sigma:
            return with_robust_sigma(design, plain, None if sigma is None else float(sigma[0]))
        return with_estimated_parameter(design, plain)
    return with_noise_levels(design, plain, sigma)
