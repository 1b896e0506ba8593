// What depends on the version of ONNX Runtime.

/** The oldest version that attnpack, and the models that it writes, are tested on. */
export const oldestOrt = '1.21';

/** The oldest version that runs format 1 rightly. Earlier ones confuse its function overloads. */
const oldestForFormat1 = '1.30';

/** `1.22.0-dev.20250409` is not before `1.22`. A version that cannot be read counts as a new one. */
export function isBefore(version: string | undefined, floor: string): boolean {
  const [major, minor] = (version ?? '').split('.').map((part) => parseInt(part));
  const [floorMajor, floorMinor] = floor.split('.').map(Number);
  return major < floorMajor || (major === floorMajor && minor < floorMinor);
}

export const misreadsFormat1 = (version: string | undefined): boolean => isBefore(version, oldestForFormat1);

/** What to tell the user of a package that is too old, if it is. */
export function whyTooOld(packageName: string, version: string | undefined): string | undefined {
  if (!isBefore(version, oldestOrt)) return undefined;
  return (
    `attnpack and its models need ${packageName} ${oldestOrt} or later, but this is ${version}. ` +
    `Upgrade it, or the package that brought it.`
  );
}
