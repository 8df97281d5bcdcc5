"""A sample arranged as outputs and their members, with the rules on who can be used."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._typing import Table
from .._warnings import CollinearityWarning, Note
from ..core.arrays import Array, Blocks, offsets
from .absorption import Absorber
from .checks.collinearity import independent_columns
from .inputs.columns import is_missing, listed, rows_text
from .inputs.factors import factorize, spelled
from .inputs.frames import as_frame, column
from .sample import Sample


@dataclass(frozen=True)
class Network:
    """Outputs with their members. `members` has shape (outputs, width), padded with -1."""

    y: Array
    x: Array  # (columns, outputs)
    members: Array
    ids: pd.Index
    rows: Array  # each output's row in the sample
    notes: list[Note]

    @property
    def sizes(self) -> Array:
        return (self.members >= 0).sum(axis=1)

    def take(self, chosen: Array) -> Network:
        """Keep some outputs, and only the members that they involve."""
        members = self.members[chosen]
        used = np.bincount(members[members >= 0], minlength=len(self.ids)) > 0
        renumbered = np.where(members >= 0, (np.cumsum(used) - 1)[members], -1)
        return Network(
            self.y[chosen],
            self.x[:, chosen],
            renumbered,
            self.ids[used],
            self.rows[chosen],
            self.notes,
        )

    def solo_blocks(self, among: Array | None = None) -> Blocks:
        """Return each member's solo outputs."""
        solo = np.flatnonzero((self.sizes == 1) & (True if among is None else among))
        owner = self.members[solo, 0]
        starts = offsets(np.bincount(owner, minlength=len(self.ids)))
        return Blocks(solo[np.argsort(owner, kind="stable")], starts, np.arange(len(self.ids)))


def member_id(value: Hashable) -> Hashable:
    """Spell an id in one way: 7, 7.0 and "7" are the same member, and blank text is nobody."""
    one = spelled(value)
    return None if one == "" else one


def code_members(columns: list[pd.Series]) -> tuple[Array, pd.Index]:
    """Number the members across columns, and move each row's members to the front."""
    factors = [factorize(values) for values in columns]
    written = [[member_id(level) for level in factor.levels] for factor in factors]
    ids = {one for levels in written for one in levels} - {None}
    ordered = sorted(ids, key=lambda one: (isinstance(one, str), one))
    number = {one: place for place, one in enumerate(ordered)}
    codes = np.column_stack(
        [
            np.array([*(number.get(one, -1) for one in levels), -1])[factor.codes]
            for factor, levels in zip(factors, written)
        ]
    )
    front = np.argsort(codes < 0, axis=1, kind="stable")
    return np.take_along_axis(codes, front, axis=1), pd.Index(ordered, name="member")


def read_network(sample: Sample) -> Network:
    members, ids = code_members([sample.values(name, "member") for name in sample.request.members])
    ranked = np.sort(members, axis=1)
    twice = ((ranked[:, 1:] == ranked[:, :-1]) & (ranked[:, 1:] >= 0)).any(axis=1)
    if twice.any():
        raise ValueError(
            f"The same member appears twice in the team of {rows_text(sample.labels[twice])}. "
            "List each member once, and leave the other columns empty."
        )
    network = Network(sample.y, sample.x, members, ids, np.arange(len(members)), list(sample.notes))
    nobody = network.sizes == 0
    if nobody.any():
        if not sample.request.drop_missing:
            raise ValueError(
                f"All members are missing in {rows_text(sample.labels[nobody])}. Fill them in, "
                "or pass missing='drop'."
            )
        network.notes.append(Note(f"Dropped {nobody.sum()} output(s) without any member."))
    return network.take(~nobody)


def apply_sample_rules(network: Network, labels: pd.Index, max_size: int, min_solo: int) -> Network:
    """Drop large teams, members with too few solo outputs, and the teams of those members."""
    sizes = network.sizes
    short = np.append(network.solo_blocks().sizes < min_solo, False)
    large = sizes > max_size
    lost = short[network.members].any(axis=1) & ~large
    notes = list(network.notes)
    if large.any():
        notes.append(Note(f"Dropped {large.sum()} team(s) of more than {max_size} members."))
    if short.any():
        notes.append(
            Note(
                f"Dropped {short.sum()} member(s) with fewer than {min_solo} solo output(s), with "
                f"their {(lost & (sizes == 1)).sum()} solo output(s) and "
                f"{(lost & (sizes > 1)).sum()} team(s)."
            )
        )
    if not (~large & ~lost & (sizes > 1)).any():
        teams = labels[network.rows[sizes > 1]]
        raise ValueError(
            f"There is no usable pair. Teams appear in {rows_text(teams)}, but none has at most "
            f"{max_size} members who each have {min_solo} or more solo outputs. Check that the "
            "solo outputs are in the data, with the same ids."
        )
    kept = replace(network, notes=notes).take(~large & ~lost)
    return replace(kept, members=kept.members[:, :max_size])


def screen_covariates(network: Network, names: list[str]) -> tuple[Array, Array, list[Note]]:
    """Return the covariates that can be estimated, and which of them the solo outputs identify.

    The rest are the same for all solo outputs, and are estimated from the teams.
    """
    solos = network.solo_blocks()
    solos = solos.take(np.flatnonzero(solos.sizes))
    kept = np.zeros(len(names), dtype=bool)
    team_level = np.ptp(network.x[:, solos.rows], axis=1) == 0
    sizes = network.sizes
    by_size = np.argsort(sizes, kind="stable")[(sizes == 1).sum() :]
    counts = np.bincount(sizes[by_size])
    teams = Blocks(by_size, offsets(counts[counts > 0]), np.flatnonzero(counts))
    for chosen, blocks in ((~team_level, solos), (team_level, teams)):
        x = network.x[chosen][:, blocks.rows]
        absorber = Absorber.of_units(blocks.renumbered(), slopes=x[:0])
        kept[chosen] = independent_columns(absorber.variation(x))
    notes = []
    if not kept.all():
        text = (
            f"Dropped {', '.join(repr(names[k]) for k in np.flatnonzero(~kept))} (absorbed by the "
            "members' effects or the team size, or collinear with other covariates)."
        )
        notes.append(Note(text, CollinearityWarning))
    return np.flatnonzero(kept), ~team_level[kept], notes


def long_to_wide(
    data: Table, output: str, member: str, used: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Return one row per output, indexed by its id, and the names of the member columns."""
    frame, labels = as_frame(data)
    for name, role in ((output, "output id"), (member, "member id")):
        gone = is_missing(column(frame, name, role))
        if gone.any():
            raise ValueError(
                f"The {role} {name!r} is missing in {rows_text(labels[gone])}, so the size of a "
                "team is unknown. Fill it in, or remove those outputs whole."
            )
    codes, ids = factorize(frame[output])
    first = np.unique(codes, return_index=True)[1]
    for name in (name for name in used if name in frame.columns and name != member):
        values = factorize(frame[name]).codes
        differs = values != values[first][codes]
        if differs.any():
            raise ValueError(
                f"{name!r} differs between the rows of output(s) "
                f"{listed(ids[np.unique(codes[differs])])}. It must have one value per output."
            )
    place = pd.Series(codes).groupby(codes).cumcount().to_numpy()
    wide = frame.iloc[first].drop(columns=member).reset_index(drop=True)
    names = [f"<{member}{k + 1}>" for k in range(max(place.max(initial=0) + 1, 2))]
    members = frame[member].astype(object).to_numpy()
    table = np.full((len(ids), len(names)), None, dtype=object)
    table[codes, place] = members
    wide = pd.concat([wide, pd.DataFrame(table, columns=names, dtype=object)], axis=1)
    return wide.set_axis(ids), names
