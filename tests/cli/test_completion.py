"""Tab completion, through the script that bash evaluates."""

import os
import shutil
import subprocess
import sysconfig

import pytest

EXPECTED_COMPLETIONS = {
    "mfm-sim rep": {"report", "replay"},
    "mfm-sim report --ag": {"--against"},
    "mfm-sim run noise=t3 -m repl": {"replications="},
    "mfm-sim run noise=t3 --dr": {"--dry-run"},
    "mfm-sim run noise=gau": {"gaussian"},
    "mfm-sim run noise=t noise.d": {"noise.df="},
    "mfm-sim run estimator.pe.m": {"estimator.pe.max_iter="},
    "mfm-sim run estimators=[pe,mpca": {"[pe,mpca_f", "[pe,mpca_op"},
    "mfm-sim run noise=unknown noise.d": set(),
}


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt" or not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize("line", EXPECTED_COMPLETIONS)
def test_bash_completes_line(cli, line):
    script = cli("run", "-sc", "install=bash").out
    script += '''
        function=$(complete -p mfm-sim | sed 's/.*-F //; s/ .*//')
        COMP_LINE=$1 COMP_POINT=${#1} COMP_TYPE=9
        $function mfm-sim
        echo "${COMPREPLY[@]}"'''
    environment = os.environ | {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    result = subprocess.run(
        ["bash", "-c", script, "bash", line], capture_output=True, text=True, env=environment
    )
    assert set(result.stdout.replace("\\", "").split()) == EXPECTED_COMPLETIONS[line]


@pytest.mark.parametrize("request_text", ["install=cmd", "query=bash"])
def test_unknown_request_rejected(cli, request_text):
    result = cli("run", "-sc", request_text)
    assert result.code == 2
    assert not result.out
