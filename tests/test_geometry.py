import dataclasses
import json
import math

import numpy as np
import pytest
import torch
from oracles import fan, parallel

import qct_torch as qct
from qct_torch.geometry import Geometry
from qct_torch.operators.ramp import ramp_filtered
from qct_torch.scans import axis


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": (0, 8), "bins": 8}, "rows"),
        ({"shape": (8, 8, 8)}, "rows, cols"),
        ({"angles": []}, "one number a view"),
        ({"angles": 9}, "one number a view"),
        ({"angles": [0, math.nan]}, r"angles\[1\]"),
        ({"bins": 2.5}, "bins"),
        ({"bin_size": -1}, "bin_size"),
        ({"pixel_size": 0}, "pixel_size"),
        ({"offset": math.inf}, "offset"),
        ({"offset": 500}, "beside the image"),
        ({"source_distance": 5}, "inside the image"),
        ({"detector_distance": -1}, "detector_distance"),
    ],
)
def test_impossible_geometry_names_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        fan(**change)


def test_degrees_given_as_radians_draw_a_warning():
    with pytest.warns(UserWarning, match="degrees"):
        parallel(angles=range(0, 180, 10))


def test_geometries_are_frozen_values_whatever_holds_the_angles():
    angles = [0.0, 0.5, 1.0]
    same = {fan(angles=kind(angles)) for kind in (list, np.array, torch.tensor)}
    assert len(same) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        same.pop().bins = 3


def test_to_dict_survives_json():
    geometry = fan(shape=(np.int64(4), 6), offset=np.float32(0.5))
    stored = json.loads(json.dumps(geometry.to_dict()))
    assert (stored.pop("beam"), stored.pop("angle_unit")) == ("fan", "radians")
    assert qct.FanBeam(**stored) == geometry


def recast(geometry, base, **attributes):
    values = {field.name: getattr(geometry, field.name) for field in dataclasses.fields(base)}
    return type("Mine", (base,), attributes)(**values)


@pytest.mark.parametrize(
    ("base", "attributes"),
    [(Geometry, {}), (Geometry, {"beam": "fan"}), (qct.FanBeam, {"beam": "cone"})],
)
@pytest.mark.parametrize(
    "use",
    [
        qct.Projector,
        axis.is_searchable,
        lambda geometry: axis.find_offset([np.eye(*geometry.sinogram_shape)], geometry),
        lambda geometry: ramp_filtered(torch.ones(geometry.sinogram_shape), geometry),
    ],
)
def test_an_unknown_geometry_is_refused(use, base, attributes):
    with pytest.raises(ValueError, match="FanBeam or ParallelBeam, got Mine"):
        use(recast(fan(), base, **attributes))


@pytest.mark.parametrize("beam", [fan, parallel])
def test_a_subclass_that_keeps_its_beam_projects_like_its_base(beam):
    plain = beam()
    image = torch.rand(plain.shape, generator=torch.Generator().manual_seed(0))
    mine = qct.Projector(recast(plain, type(plain)))
    assert torch.equal(mine(image), qct.Projector(plain)(image))
