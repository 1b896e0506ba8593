// What the provider does to a model and its options before ORT sees them.
import { dirname, resolve } from 'node:path';
import { Model } from '../../builder/model.js';
import { domain } from '../../ops/core/definition.js';
import { domainNumber } from '../../ops/core/format.js';
import { hasFormat1, upgradeFormat } from '../../ops/core/upgrade-format.js';
import { misreadsFormat1 } from '../versions.js';
import type { Addon, NativeOptions } from './addon.js';
import { readWholeFile } from './files.js';
import { importedDomains } from './imports.js';
import { Session } from './session.js';

/** ORT limits the length of an option. The nodes of any further domains run as their portable bodies. */
const mostDomains = 256;

type Source = string | Uint8Array;

/** Loads a model. One of format 1 is mended in memory, if this ORT would get it wrong or cannot load it. */
export async function loadSession(
  addon: Addon,
  source: Source,
  options: NativeOptions,
  ortVersion: string | undefined,
): Promise<Session> {
  const load = (model: Source, given: NativeOptions) => Session.load(addon, model, withKernelsFor(model, given));
  const loadMended = (bytes: Uint8Array) => load(bytes, withWeightsBeside(source, options));

  if (misreadsFormat1(ortVersion)) {
    const bytes = await mended(source);
    return bytes ? loadMended(bytes) : load(source, options);
  }
  try {
    return await load(source, options);
  } catch (error) {
    // With static shapes, ORT's constant folding can delete a value that only format 1's wrapped calls read.
    const bytes = await mended(source).catch(() => undefined);
    if (!bytes) throw error;
    return loadMended(bytes);
  }
}

/** The model in format 2, if it is of format 1. */
async function mended(source: Source): Promise<Uint8Array | undefined> {
  if (!importedDomains(source)?.includes(domain)) return undefined;
  const model = Model.decode(typeof source === 'string' ? await readWholeFile(source) : source);
  if (!hasFormat1(model)) return undefined;
  upgradeFormat(model);
  return model.encode();
}

/** For a model in memory, ORT must be told where the file's external weights lie. */
function withWeightsBeside(source: Source, options: NativeOptions): NativeOptions {
  if (typeof source !== 'string') return options;
  return withConfig(options, 'session.model_external_initializers_file_folder_path', dirname(resolve(source)));
}

/** Asks for the kernels in just the model's domains, since each takes time to register. See registry.cc. */
function withKernelsFor(source: Source, options: NativeOptions): NativeOptions {
  const imported = importedDomains(source);
  if (!imported) return options;
  const numbers = new Set(imported.flatMap((name) => domainNumber({ domain: name }) ?? []));
  const listed = [...numbers].sort((a, b) => a - b).slice(0, mostDomains);
  return withConfig(options, 'attnpack.domains', listed.join(' '));
}

/** An entry of the user's own stands. */
function withConfig(options: NativeOptions, key: string, value: string): NativeOptions {
  const extra = (options.extra ?? []) as [string, string][];
  return extra.some(([other]) => other === key) ? options : { ...options, extra: [...extra, [key, value]] };
}
