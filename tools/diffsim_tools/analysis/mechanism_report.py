"""A mechanism as data, and in words."""

from typing import Any

import numpy as np

from diffsim_tools.analysis.bins import View
from diffsim_tools.analysis.channels import Channel
from diffsim_tools.analysis.mechanism import Mechanism
from diffsim_tools.states import NEITHER, SIDES


def report(m: Mechanism) -> dict[str, Any]:
    """The content of mechanism.json."""
    case, dynamics = m.case, m.dynamics
    atoms = getattr(case.descriptor, "atoms", np.zeros((len(case.labels), 0))).tolist()
    return {
        "summary": sentences(m),
        "units": {
            "temperature": "K",
            "friction": "1/ps",
            "longest_shot": "fs",
            "barrier": "kcal/mol",
            "descriptors": case.unit,
        },
        "temperature": dynamics.temperature,
        "friction": dynamics.friction,
        "longest_shot": m.longest_shot,
        "bias": m.bias,
        "labels": case.labels,
        "wells_over": [case.labels[n] for n in m.states.over],
        "ranking": [
            {
                "label": case.labels[rank.descriptor],
                "atoms": atoms[rank.descriptor],
                "information": float(rank.information.value),
                "information_error": float(rank.information.error),
                "added": float(rank.added.value),
                "added_error": float(rank.added.error),
                "tied_with_first": rank.tied,
            }
            for rank in m.ranking
        ],
        "channels": [
            {
                "joins": [SIDES[end] for end in channel.joins],
                "descriptors": channel.top.tolist(),
                "barrier": channel.barrier,
                "barrier_error": channel.barrier_error,
                "share": channel.share,
                "share_error": channel.share_error,
            }
            for channel in m.channels
        ],
        "no_shares_because": m.no_shares,
        "share_through_intermediates": m.stepwise,
        "transition_states": [
            {
                "channel": state.channel + 1,
                "descriptors": case.descriptor.at(state.x[None]).value[0].tolist(),
                "committor": committor_of(state.counts),
                "shots": dict(zip(SIDES, state.counts.tolist(), strict=True)),
            }
            for state in m.transition_states
        ],
        "shots": dict(zip([*SIDES, "lost"], m.outcomes.tolist(), strict=True)),
        "undecided_gather_at": None if m.resting is None else m.resting.tolist(),
        "failed_forces": m.failures,
        "force_evaluations": m.force_evaluations,
    }


def committor_of(counts: np.ndarray) -> float | None:
    """The product's share of the shots that arrived, unless over a quarter of them did not."""
    reactant, product, neither = counts.tolist()
    return product / (reactant + product) if reactant + product > 3 * neither else None


def plane_rows(view: View, counts: np.ndarray) -> list[dict[str, Any]]:
    names, points = view.headings(), view.points(len(counts)).round(6)
    return [
        {
            **dict(zip(names, point, strict=True)),
            "committor": committor_of(row),
            **dict(zip(SIDES, row.tolist(), strict=True)),
        }
        for point, row in zip(points, counts.reshape(-1, 3), strict=True)
        if row.any()
    ]


def sentences(m: Mechanism) -> list[str]:
    """What was found, for a reader who opens no file."""
    return [_of_ranking(m), _of_channels(m), _of_transition_states(m), _of_shots(m)]


def _percent(value: float, error: float) -> str:
    return f"{100 * value:.0f} ± {max(1, 100 * error):.0f}%"


def _of_ranking(m: Mechanism) -> str:
    (first, *rest), labels = m.ranking, m.names
    if first.information.value < 2 * first.information.error:
        return "No descriptor predicts the committor, within the errors of these shots."
    text = (
        f"The most informative descriptor is {labels[first.descriptor]}, which removes "
        f"{_percent(first.information.value, first.information.error)} of the uncertainty about "
        "where a shot ends"
    )
    if tied := [labels[rank.descriptor] for rank in rest if rank.tied]:
        text += f"; within errors, {' or '.join(tied)} is as informative"
    if useful := [rank for rank in rest if rank.added.value > max(0.01, 2 * rank.added.error)]:
        best = max(useful, key=lambda rank: rank.added.value)
        text += f"; knowing {labels[best.descriptor]} too removes {best.added.value:.0%} more"
    return text + "."


def _axes(m: Mechanism) -> str:
    unit = "degrees" if m.case.descriptor.periodic else m.case.unit
    return f"{' and '.join(m.names[n] for n in m.shown)}, in {unit}"


def _place(m: Mechanism, xi: np.ndarray) -> str:
    values, digits = (np.degrees(xi), 0) if m.case.descriptor.periodic else (xi, 2)
    return f"({', '.join(f'{values[n]:z.{digits}f}' for n in m.shown)})"


def _of_channel(m: Mechanism, channel: Channel) -> str:
    facts = [f"out of the {SIDES[channel.joins[0]]} only"] if NEITHER in channel.joins else []
    if channel.barrier is not None:
        error = max(0.1, channel.barrier_error or 0)  # it must not round to nothing
        facts.append(f"energy barrier {channel.barrier:.1f} ± {error:.1f} kcal/mol")
    if channel.share is not None and channel.share_error is not None and len(m.channels) > 1:
        share = _percent(channel.share, channel.share_error)
        facts.append(f"{'under 1%' if channel.share < 0.005 else share} of the transitions")
    return f"at {_place(m, channel.top)}" + "".join(f", {fact}" for fact in facts)


def _of_channels(m: Mechanism) -> str:
    if not m.channels:
        return "No path settled on a barrier, so no channel was found."
    if len(m.channels) == 1:
        found, listed = "one channel was found,", [_of_channel(m, m.channels[0])]
    else:
        found = f"{len(m.channels)} channels were found:"
        listed = [f"[{n}] {_of_channel(m, c)}" for n, c in enumerate(m.channels[:3], 1)]
        listed += ["the rest are in mechanism.json"] * (len(m.channels) > 3)
        listed += [f"no shares are given, as {m.no_shares}"] * bool(m.no_shares)
    if tens := round(10 * (m.stepwise or 0)):
        listed += [f"about {10 * tens}% of the transitions stop in an intermediate"]
    if m.case.molecule and m.bias == "trained":
        listed += ["only the paths that training took were tried, so there may be a lower one"]
    return f"Over {_axes(m)}, {found} {'; '.join(listed)}."


def _of_transition_states(m: Mechanism) -> str:
    dynamics, count = m.dynamics, len(m.transition_states)
    bath = f"at {dynamics.temperature:g} K and a friction of {dynamics.friction:g}/ps"
    if not count:
        return f"No structure had a committor near ½ {bath}; a larger effort would try more."
    subject = f"{count} transition states have" if count > 1 else "One transition state has"
    if any(NEITHER in m.channels[state.channel].joins for state in m.transition_states):
        return f"{subject} about even odds of falling to either side of one step, {bath}."
    return f"{subject} a committor near ½ {bath}."


def _of_shots(m: Mechanism) -> str:
    shots, time = m.outcomes.sum(), m.longest_shot / 1000
    text = f"Of {shots} shots, {m.outcomes[NEITHER]} ended in neither well, within {time:.1f} ps"
    if not m.outcomes[NEITHER]:
        text = f"Of {shots} shots, {m.outcomes[:NEITHER].sum()} reached a well within {time:.1f} ps"
    if m.resting is not None:
        text += f", and they gather at {_place(m, m.resting)}: an intermediate or a side basin"
    if m.failures:
        text += f"; {m.outcomes[-1]} were lost to failed forces ({m.failures} failures in all)"
    return text + "."
