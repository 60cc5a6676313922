"""matlab/teaser_solve.m, under Octave."""

import shutil
from pathlib import Path

PROGRAM = r"""
rand('seed', 1);
src = rand(3, 60);
turn = expm([0 -0.9 0.4; 0.9 0 -0.2; -0.4 0.2 0]);
dst = 2 * turn * src + [1; 2; 3];
dst(:, 1:30) = 20 * rand(3, 30);

[s, R, t, seconds, result] = teaser_solve(src, dst, 'noisebound', 0.01, 'RotationMaxIterations', 50);
assert([s; R(:); t], [2; turn(:); 1; 2; 3], 1e-9);
assert(result.accepted && seconds > 0 && result.settings.gnc_iterations == 50);
assert(result.inliers, 31:60);
assert(result.certificate.status, 'certified');

[s, ~, ~] = teaser_solve(single(src), dst, 'EstimateScaling', false, 'NoiseBound', 0.001 * ones(1, 60), ...
                         'RotationEstimationAlgorithm', 1, 'InlierSelectionAlgorithm', 1);
[~, warned] = lastwarn();
assert(s == 1 && strcmp(warned, 'teaser:notAccepted'));

faults = {{src', dst'}, 'teaser:badInput', '[60 3]'
          {src, dst, 'NoiseBound', -1}, 'teaser:badInput', 'noise_bound'
          {src, dst, 'Flags', {'--motion', '''; touch hit; $(touch hit)'}}, 'teaser:badInput', '$(touch hit)'
          {src, dst, 'Command', './missing'}, 'teaser:commandFailed', 'TEASER_COMMAND'};
for row = 1:size(faults, 1)
    try
        teaser_solve(faults{row, 1}{:});
        exit(3);
    catch fault
        assert(fault.identifier, faults{row, 2});
        assert(~isempty(strfind(fault.message, faults{row, 3})), fault.message);
    end
end
disp('all held');
"""


def test_teaser_solve(start, unavailable, tmp_path, drive):
    octave = shutil.which("octave-cli") or unavailable("Octave")
    scratch = tmp_path / "it's a folder"
    scratch.mkdir()
    (tmp_path / "check.m").write_text(PROGRAM)
    folder = Path(__file__).resolve().parents[2] / "matlab"
    process = start("env", f"TMPDIR={scratch}", octave, "--norc", "--no-history", "--path", folder, "check.m")
    out, err = process.communicate(timeout=300)
    assert (process.returncode, out) == (0, "all held\n"), err
    assert not (tmp_path / "hit").exists() and list(scratch.iterdir()) == []
