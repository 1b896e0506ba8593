import { lstatSync, realpathSync, statSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { Model } from '../../builder/model.js';
import { externalTensors, setExternalRange } from '../../builder/onnx/external-data.js';
import { InputError } from '../../common/errors.js';
import { checkLimit } from '../../common/limits.js';
import { concerning, readWholeFile } from './files.js';
import { checkDestination, Staging } from './staging.js';
import { readRange, WeightFiles } from './weight-files.js';
import { WeightLayout } from './weight-layout.js';

/** External weights are checked, but stay in their files. */
export function loadModel(path: string): Promise<Model> {
  return concerning(path, async () => {
    checkLimit('modelBytes', (await stat(path)).size, 'the model');
    const weights = new WeightFiles(path);
    const model = Model.decode(await readWholeFile(path), weights);
    for (const tensor of externalTensors(model.proto)) setExternalRange(tensor, weights.check(tensor));
    return model;
  });
}

/** Writes the model, and its external weights to one file beside it. A failure leaves every existing file as it was. */
export async function saveModel(model: Model, path: string): Promise<void> {
  await checkDestination(path);
  return concerning(`cannot write ${path}`, async () => {
    protectWeights(model, path);
    const copy = model.clone();
    const tensors = externalTensors(copy.proto);
    const mode = statSync(path, { throwIfNoEntry: false })?.mode;
    await Staging.in(dirname(path), async (staging) => {
      if (tensors.length) {
        if (!model.externalData) throw new InputError('its external weights are not at hand; read it with loadModel');
        const layout = new WeightLayout(tensors, model.externalData);
        layout.pointAt(basename(await storeWeights(layout, path, staging)));
      }
      const bytes = copy.encode();
      checkLimit('modelBytes', bytes.length, 'the model');
      staging.commit(await staging.write([bytes], mode), path);
    });
  });
}

function protectWeights({ externalData }: Model, path: string): void {
  const real = join(realpathSync.native(dirname(path)), basename(path));
  if (externalData instanceof WeightFiles && externalData.includes(real)) {
    throw new InputError("that file holds the model's weights; choose another name");
  }
}

/** Any model might be using a data file that exists, so that is reused or passed over, but never replaced. */
async function storeWeights(layout: WeightLayout, modelPath: string, staging: Staging): Promise<string> {
  let temporary: string | undefined;
  for (let attempt = 0; ; attempt++) {
    const path = `${modelPath}${attempt ? `.${attempt}` : ''}.data`;
    const existing = lstatSync(path, { throwIfNoEntry: false });
    if (!existing) {
      temporary ??= await staging.write(layout.chunks());
      if (staging.claim(temporary, path)) return path;
    } else if (!temporary && existing.isFile() && existing.size === layout.size && holds(path, layout)) return path;
  }
}

function holds(path: string, layout: WeightLayout): boolean {
  let offset = 0;
  for (const chunk of layout.chunks()) {
    if (Buffer.compare(chunk, readRange(path, offset, chunk.length))) return false;
    offset += chunk.length;
  }
  return true;
}
