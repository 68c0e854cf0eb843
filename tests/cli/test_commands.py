from pathlib import Path

import pytest
import yaml
from helpers import TINY

from bjork.cli.commands import COMMANDS
from bjork.cli.config import Request, resolved
from bjork.cli.groups import CONFIGS, choices
from bjork.cli.keys import Train, checked
from bjork.cli.recons import build_recon


@pytest.mark.parametrize("name", COMMANDS)
def test_help(name, bjork):
    assert f"Example: bjork {name}" in bjork(name, "--help").out and name in bjork("--help").out


@pytest.mark.parametrize(
    "option", [f"{group}={name}" for group, names in choices("train").items() for name in names if name != "custom"]
)
def test_every_config_composes(option):
    settings = checked(Train, resolved(Request("train", (option,)).compose()))
    assert type(build_recon(settings.recon)).__name__ in settings.recon["_target_"]


def test_paper_has_the_papers_values(bjork):
    plain, unn = (
        yaml.safe_load(bjork("train", "experiment=paper", f"recon={r}", "--cfg", "job", "--resolve").out)
        for r in ("cs", "unn")
    )
    assert (plain["trainer"]["epochs"], unn["trainer"]["epochs"], plain["recon"]["lam"]) == (6, 60, 4e-5)
    assert (plain["scanner"]["norm"], plain["trajectory"]["constraint"], plain["noise_std"]) == ("axis", "penalty", 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trian"], "Did you mean train?"),
        (["train", "experiment=brain265"], "Did you mean brain256?"),
        (["train", "trainer.max_step=3"], "Did you mean trainer.max_steps?"),
        (["train", "max_steps=3"], "Did you mean trainer.max_steps?"),
        (["train", "+trainer.max_step=3"], "Did you mean max_steps?"),
        (["train", "recno=cs"], "Did you mean recon?"),
        (["train", "recon.gradient=implict"], "Did you mean implicit?"),
        (["train", "+recon.iteration=3"], "Did you mean iterations?"),
        (["train", "recon=custom", "recon._target_=no.Such"], "cannot import"),
        (["train", "nufft.engine=finuft"], "Did you mean finufft?"),
        (["train", "trajectory.init=radail"], "Did you mean radial?"),
        (["train", "trainer.max_steps=-1"], "trainer.max_steps=-1"),
        (["train", "seed=1,2"], "needs --multirun"),
        (["train", "-m", "recon=cs,qlps"], "Did you mean qpls?"),
        (["train", "brain256"], "key=value"),
        (["train", "experiment=brain256"], "set data.root"),
        (["train", "data.root=missing é"], "missing é does not exist"),
        (["train", "data.root=empty"], "no usable train scans in empty"),
        (["prepare", "data.root=empty"], "no usable scans in empty"),
        (["evaluate", *TINY, "recons=[cg_sens]"], "Did you mean cg_sense?"),
        (["evaluate", *TINY, "trajectories=[a b/k(1).h5]"], "a b/k(1).h5 does not exist"),
        (["check"], "input is required"),
        (["export", "input=k.h5", "output=k.txt"], "must end in .seq"),
    ],
)
def test_a_mistake_gets_one_message(arguments, message, bjork):
    Path("empty").mkdir()
    err = bjork(*arguments, status=2).err
    assert message in err and err.count("Error:") == 1
    assert not list(Path().glob("outputs/*"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_users_config_files(encoding, bjork):
    Path("mine/experiment").mkdir(parents=True)
    text = "---\r\n# @package _global_\r\n# 4 µs\r\ndefaults: [brain256, _self_]\r\ntrajectory:\r\n  shots: 7\r\n"
    Path("mine/experiment/knee.yaml").write_bytes(text.encode(encoding))
    config = yaml.safe_load(bjork("train", "--config-dir", "mine", "experiment=knee", "--cfg", "job").out)
    assert config["trajectory"]["shots"] == 7 and config["image"]["matrix"] == [256, 256]


def test_a_value_in_another_code_page_is_refused(bjork):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/knee.yaml").write_bytes("# @package _global_\nname: tête\n".encode("cp1252"))
    assert "knee.yaml, line 2" in bjork("train", "--config-dir", "mine", "experiment=knee", status=2).err


def test_slurm_config_follows_the_trainer():
    from hydra import compose, initialize_config_dir

    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = compose("train", ["hydra/launcher=slurm", "trainer.devices=4"], return_hydra_config=True)
    assert config.hydra.launcher.tasks_per_node == 4 and "SlurmLauncher" in config.hydra.launcher._target_
