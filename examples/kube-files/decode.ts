/** JSON and YAML begin with an ASCII character, so a zero byte gives UTF-16 away where there is no mark. */
export function decode(bytes: Buffer): string {
  const [first, second] = bytes;
  let encoding = "utf-8";
  if (first === 0xff || second === 0) encoding = "utf-16le";
  if (first === 0xfe || first === 0) encoding = "utf-16be";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error(`not valid ${encoding.toUpperCase()}. Save it as UTF-8.`);
  }
}
