import { env, pipeline } from '@huggingface/transformers';

/** Continues a text with the model in the folder `tiny`. */
export async function generate(localModelPath, options) {
  Object.assign(env, { allowRemoteModels: false, allowLocalModels: true, useBrowserCache: false, localModelPath });
  const generator = await pipeline('text-generation', 'tiny', { dtype: 'fp32', ...options });
  const [{ generated_text: text }] = await generator('w5 w17 w9', { max_new_tokens: 8, do_sample: false });
  return { text, session: generator.model.sessions.model };
}
