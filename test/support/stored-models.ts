import { readdirSync } from 'node:fs';
import { pathOf } from '../compatibility/stored.js';

/** The names that `readStored` takes for the models in one folder of test/compatibility. */
export const modelsIn = (folder) =>
  readdirSync(pathOf(folder))
    .filter((file) => file.endsWith('.onnx'))
    .map((file) => `${folder}/${file.replace('.onnx', '')}`);
