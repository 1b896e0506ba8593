import { describeConformance } from '../ops/harness.js';
import { withoutBodies } from '../support/backends.js';
import { describeInBrowser } from './browser.js';
import { useKit } from './kit.js';

describeInBrowser('operators in the browser', () => {
  const { runEach } = useKit();
  describeConformance({
    name: 'the WebGPU kernels',
    functionShare: 0.25,
    // Their standard nodes need shader-f16 to read float16, and the software adapter lacks it.
    functionType: 'float32',
    run: async (model, feeds) => (await runEach(withoutBodies(model), [feeds])).results[0],
  });
});
