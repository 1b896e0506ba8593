// What the provider does to a model and its options before ORT sees them.
import { dirname, resolve } from 'node:path';
import { Model } from '../../builder/model.js';
import { domainOf } from '../../builder/onnx/proto.js';
import { domain } from '../../ops/core/definition.js';
import { domainNumber } from '../../ops/core/format.js';
import { hasFormat1, upgradeFormat } from '../../ops/core/upgrade-format.js';
import { misreadsFormat1 } from '../versions.js';
import type { NativeOptions } from './addon.js';
import { readWholeFile } from './files.js';
import { importedDomains } from './imports.js';

/** ORT limits the length of an option. The nodes of any further domains run as their portable bodies. */
const mostDomains = 512;

export interface Load {
  source: string | Uint8Array;
  options: NativeOptions;
}

/** Mends a model of format 1 if this ORT would get it wrong, and asks for the kernels in just the model's domains. */
export async function prepare(load: Load, ortVersion: string | undefined): Promise<Load> {
  const imported = importedDomains(load.source);
  if (!imported) return load;
  if (imported.includes(domain) && misreadsFormat1(ortVersion)) {
    const model = Model.decode(typeof load.source === 'string' ? await readWholeFile(load.source) : load.source);
    if (hasFormat1(model)) {
      upgradeFormat(model);
      return withKernelsIn(fromMemory(load, model.encode()), model.proto.opsetImport.map(domainOf));
    }
  }
  return withKernelsIn(load, imported);
}

/** ORT goes on looking for external weights beside the file. */
function fromMemory({ source, options }: Load, bytes: Uint8Array): Load {
  if (typeof source !== 'string') return { source: bytes, options };
  const key = 'session.model_external_initializers_file_folder_path';
  return { source: bytes, options: withConfig(options, key, dirname(resolve(source))) };
}

/** Registering takes milliseconds for each domain. See registry.cc. */
function withKernelsIn({ source, options }: Load, imported: readonly string[]): Load {
  const numbers = new Set(imported.flatMap((name) => domainNumber({ domain: name }) ?? []));
  const listed = [...numbers].sort((a, b) => a - b).slice(0, mostDomains);
  return { source, options: withConfig(options, 'attnpack.domains', listed.join(' ')) };
}

/** An entry of the user's own stands. */
function withConfig(options: NativeOptions, key: string, value: string): NativeOptions {
  const extra = (options.extra ?? []) as [string, string][];
  return extra.some(([other]) => other === key) ? options : { ...options, extra: [...extra, [key, value]] };
}
