/** A file or value that attnpack cannot use. The message names the cause and is fit to show to a user. */
export class InputError extends Error {
  override name = 'InputError';
}

/** A request that makes no sense whatever the model: an unknown operator, an attribute out of range. */
export class UsageError extends Error {
  override name = 'UsageError';
}
