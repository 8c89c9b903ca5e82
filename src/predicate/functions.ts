import { sameJson, sameJsonText } from "../model/same-json.js";
import { likeTest } from "./like.js";

export function hasMember(array: unknown, member: unknown): boolean {
  return Array.isArray(array) && array.some((item) => sameJson(item, member));
}

/** A label value as Kubernetes reads it for `>` and `<`: a decimal 64-bit integer, or nothing. */
export function labelInteger(value: string): bigint | null {
  if (!/^[+-]?0*\d{1,19}$/.test(value)) return null;
  const integer = BigInt(value);
  return BigInt.asIntN(64, integer) === integer ? integer : null;
}

/**
 * Lends SQL the comparisons that it has no exact match for. Queries use them; triggers must not,
 * since other programs write to the file without them.
 */
export const sqlFunctions = {
  _has: (array: string | null, member: string): number =>
    Number(array !== null && hasMember(JSON.parse(array), JSON.parse(member))),
  _same_json: (a: string | null, b: string | null): number => Number(sameJsonText(a, b)),
  _like: (text: string | null, pattern: string): number =>
    Number(text !== null && likeTest(pattern)(text)),
  _label_integer: labelInteger,
};
