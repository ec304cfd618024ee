import subprocess
import sys

import xarray as xr

SCRIPT = """
import sys, xosg
members = xosg.open_state(sys.argv[1]).osg.emulate(1, seed=0, time="2014-01-02")
unused = {"cfgrib", "cf_xarray", "distributed", "filelock", "numba.np.linalg", "xosg._estimate"}
print(sorted(unused & sys.modules.keys()))
members.to_netcdf(sys.argv[2])
"""


def test_a_new_process_draws_without_other_engines_the_compiler_or_the_estimator(state, tmp_path):
    paths = tmp_path / "state.nc", tmp_path / "members.nc"
    state.osg.save(paths[0])
    expected = state.osg.emulate(1, seed=0, time="2014-01-02")
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT, *paths], text=True)
    assert printed.strip() == "[]"
    xr.testing.assert_equal(xr.load_dataset(paths[1]), expected)
