"""The sparse members: MM-Lassos."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmm._calibration.constants import STACKING
from jaxmm._calibration.members.kind import Kind, Members
from jaxmm._calibration.samples import FAR, Plan, Samples, Trust
from jaxmm._core.arrays import ByColumn, Integer, dot, pick
from jaxmm._engine.driver import fit_model
from jaxmm._records.request import Arguments, Centred
from jaxmm._records.status import Status
from jaxmm._results.fit import Fit
from jaxmm._spectra.channels import Role


class Lassos(Kind):
    """MM-Lassos on the rows that are kept, for the other pretreatments that have done best so far.

    They can reject a bad row that a ridge has let in.
    """

    name = "mm_lasso"

    def names(self, plan: Plan) -> tuple[str, ...]:
        return (self.name,) * min(STACKING.n_lassos, len(plan.pretreatments) - 1)

    def fit(
        self, plan: Plan, arguments: Arguments, samples: Samples, trust: Trust, others: Members
    ) -> Members:
        later = jnp.arange(1, len(plan.pretreatments), dtype=jnp.int32)
        losses = dot(jnp.square(others.errors), trust.votes)[None]
        losses = jnp.where(others.choice[None] == later[:, None], losses, jnp.inf)
        ranking = jnp.argsort(jnp.min(losses, axis=1)).astype(jnp.int32)
        channels = _thinned(plan, samples.channels.roles)
        kept = samples.usable & (trust.weights > 0.5)
        labels = lax.argmin(samples.folds[1:].astype(jnp.int32), 0, jnp.int32)
        assert arguments.c1 is not None
        c1 = STACKING.leniency * arguments.c1
        controls = arguments.controls._replace(sentinel_cutoff=samples.sentinel_cutoff)
        arguments = arguments._replace(mask=kept, folds=labels, c1=c1, controls=controls)

        def fit_one(choice: Integer) -> Members:
            spectra = pick(samples.spectra, choice)
            X = Centred(spectra[:, channels], jnp.zeros((2, len(channels)), spectra.dtype))
            fit = fit_model(plan.settings, arguments._replace(X=X))
            member = as_member(fit, choice, jnp.zeros_like(X.origin[0]), samples)
            coef = jnp.zeros_like(spectra[0]).at[channels].set(member.coef)
            scales = jnp.ones_like(spectra[0]).at[channels].set(member.column_scales)
            # No fold trained on a row that was left out, so its residual is a held-out one.
            missed = jnp.where(samples.usable, samples.y - member.level - dot(spectra, coef), 0)
            errors = jnp.where(kept, member.errors, missed)
            return member._replace(coef=coef, column_scales=scales, errors=errors)

        return lax.map(fit_one, 1 + ranking[: len(self.names(plan))])


def as_member(fit: Fit, choice: Integer, centre: ByColumn, samples: Samples) -> Members:
    """An MM-Lasso's `fit`, in the units of the samples.

    `centre` is that of its spectra, less their origin. A fit with a fault becomes 0.
    """
    units, failed = samples.first.units, fit.status >= int(Status.NONFINITE_DATA)
    assert fit.held_out_residuals is not None

    def standardized(x: Array) -> Array:
        return jnp.where(failed, 0, x / units.y_scale)

    level = fit.anchor.y[2] - units.y_centre + dot(centre - fit.anchor.x[2], fit.coef)
    errors = jnp.clip(standardized(fit.held_out_residuals), -2 * FAR, 2 * FAR)
    return Members(
        choice=choice,
        coef=standardized(fit.coef),
        level=standardized(level),
        errors=jnp.where(samples.usable, jnp.where(failed, samples.y, errors), 0),
        inflation=jnp.zeros_like(errors),
        weights=jnp.where(failed, 0, fit.weights),
        column_scales=jnp.where(failed, 1, fit.column_scales),
        lam=jnp.where(failed, 0, fit.lam),
        status=fit.status,
        n_iter=fit.n_iter,
    )


def _thinned(plan: Plan, roles: Array) -> Array:
    """Any covariates, and evenly spaced channels: the same ones if the axis is reversed."""
    p, window = len(roles), min(x.window or 1 for x in plan.pretreatments[1:])
    stride = max(window // STACKING.channels_per_window, 1)
    half = np.round(np.linspace(0, p - 1, (p - 1) // stride + 1)).astype(np.int32)
    half = half[2 * half < p]
    spaced = np.isin(np.arange(p), [half, p - 1 - half])
    wanted = spaced & (roles == int(Role.CHANNEL))
    ranks = jnp.where(roles == int(Role.COVARIATE), 0, 2 - wanted.astype(jnp.int32))
    return jnp.sort(jnp.argsort(ranks, stable=True)[: spaced.sum()])
