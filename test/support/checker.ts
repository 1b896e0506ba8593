import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';

/** A Python with the `onnx` package. Without it, the tests that need ONNX's checker are skipped. */
export const python = process.env.ATTNPACK_PYTHON;

const script = `
import sys, onnx
for path in sys.argv[1:]:
    try:
        onnx.checker.check_model(path, full_check=True)
    except Exception as error:
        print(path, str(error)[:400])
`;

export function assertCheckerAccepts(paths) {
  const { status, stdout, stderr } = spawnSync(python, ['-c', script, ...paths], { encoding: 'utf8' });
  assert.equal(status, 0, stderr);
  assert.equal(stdout, '');
}
