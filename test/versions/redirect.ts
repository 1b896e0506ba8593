// Makes every import of onnxruntime-node give the copy in the folder that ATTNPACK_ORT names.
import { register } from 'node:module';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

const parentURL = pathToFileURL(resolve(process.env.ATTNPACK_ORT, 'package.json')).href;
const hook = `export const resolve = (name, context, next) =>
  next(name, name === 'onnxruntime-node' ? { ...context, parentURL: ${JSON.stringify(parentURL)} } : context);`;
register(`data:text/javascript,${encodeURIComponent(hook)}`);
