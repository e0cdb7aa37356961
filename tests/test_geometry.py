import dataclasses
import json
import math

import numpy as np
import pytest
import torch
from oracles import fan, parallel

import qct_torch as qct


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
