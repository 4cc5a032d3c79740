"""Finds that lie on one contact between two neurons are one synapse."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import scipy

from smartem_lib.segment.graph import connect

_ZONE_THICKNESS_NM = 50
_LARGEST_GAP_NM = 120
_LARGEST_RADIUS_NM = 400


def one_for_each_contact(
    finds: pd.DataFrame,
    partners: pd.DataFrame,
    rejected: Collection[int],
    voxel_nm: tuple[float, float],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The largest find stands for each synapse, unless a person has `edited` another.

    If one find is rejected, so is its synapse, though not one that a person has added there.
    """
    finds = finds.assign(contact=_contacts(finds, voxel_nm), is_edited=finds.edited != "")
    is_rejected = finds.synapse.isin(rejected)
    is_added = (finds.edited == "added") & ~is_rejected
    finds = finds[is_added | ~finds.contact.isin(finds.contact[is_rejected])]
    leading = finds.sort_values(["is_edited", "voxels"], ascending=False, kind="stable")
    table = leading.drop_duplicates("contact").set_index("contact")
    groups = finds.groupby("contact")
    table["voxels"], table["contact_nm2"] = groups.voxels.sum(), groups.contact_nm2.sum(min_count=1)
    weights = finds.voxels.clip(lower=1)
    shares = weights / weights.groupby(finds.contact).transform("sum")
    means = finds[["z", "y", "x", "score"]].mul(shares, axis=0).groupby(finds.contact).sum()
    table[means.columns] = means.where(groups.size() > 1, table[means.columns], axis=0)
    table = table.drop(columns="is_edited").sort_values("synapse", ignore_index=True)
    partners = partners[partners.synapse.isin(table.synapse)]
    return table, partners.sort_values("synapse", kind="stable", ignore_index=True)


def _contacts(finds: pd.DataFrame, voxel_nm: tuple[float, float]) -> np.ndarray:
    """Each find counts as a disc, and those of the same two neurons are one if they nearly meet."""
    steps_nm = np.take(voxel_nm, [0, 1, 1])
    places_nm = finds[["z", "y", "x"]].to_numpy(float) * steps_nm
    areas_nm2 = finds.voxels.to_numpy() * steps_nm.prod() / _ZONE_THICKNESS_NM
    radii_nm = np.sqrt(areas_nm2 / np.pi).clip(max=_LARGEST_RADIUS_NM)
    reach_nm = 2 * radii_nm.max(initial=0) + _LARGEST_GAP_NM
    tree = scipy.spatial.KDTree(places_nm)
    first, second = pairs = tree.query_pairs(reach_nm, output_type="ndarray").T
    gaps_nm = np.linalg.norm(places_nm[first] - places_nm[second], axis=1) - radii_nm[pairs].sum(0)
    neurons = np.sort(finds[["pre", "post"]].to_numpy(), axis=1)
    is_same = (neurons[first] == neurons[second]).all(axis=1) & (neurons[first, 0] > 0)
    return connect(len(finds), pairs.T[is_same & (gaps_nm < _LARGEST_GAP_NM)])
