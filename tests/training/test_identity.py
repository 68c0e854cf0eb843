import copy

import pytest
from pydantic import create_model

from bjork.cli.config import Request, resolved
from bjork.cli.keys import Train, checked
from bjork.recon.keywords import Keyword, keywords
from bjork.settings import key
from bjork.training import identity


@pytest.mark.parametrize("name", ["later", "recon.later"])
def test_a_later_key_counts_only_off_its_default(name, monkeypatch):
    old = checked(Train, resolved(Request("train").compose())).model_dump(mode="json", exclude={"output_dir"})
    folder = identity.folder_name(old, "")
    later = create_model("Later", __base__=identity.Training, later=(tuple[int, int], key((1, 2), "A new key")))
    monkeypatch.setattr(identity, "Training", later)
    monkeypatch.setattr(identity, "keywords", lambda recon: {**keywords(recon), "later": Keyword((1, 2), "")})
    new = copy.deepcopy(old)
    group = new["recon"] if "." in name else new
    group["later"] = [1, 2]
    assert identity.folder_name(new, "") == folder and identity.differences(old, new) == []
    group["later"] = [1, 3]
    assert identity.folder_name(new, "") != folder
    assert identity.differences(old, new) == [f"{name}=its default (now [1, 3])"]
