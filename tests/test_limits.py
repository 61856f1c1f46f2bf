import pytest

from nosd_torch.limits import cgroup_limits


@pytest.mark.parametrize(
    "entry, name, none",
    [("0::", "{}/memory.max", "max"), ("5:memory:", "memory/{}/memory.limit_in_bytes", 2**63)],
)
def test_the_limit_of_a_parent_group_counts(tmp_path, entry, name, none):
    files = {
        "proc/self/cgroup": f"3:cpu:/other\n{entry}/slurm/job/step\n",
        "sys/fs/cgroup/" + name.format("slurm/job/step"): none,
        "sys/fs/cgroup/" + name.format("slurm/job"): 4096,
        "sys/fs/cgroup/" + name.format("other"): 1,
    }
    for path, content in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}\n".replace("\n\n", "\n"))
    assert min(cgroup_limits(tmp_path)) == 4096
