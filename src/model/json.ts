import { isPlain, show } from "../arguments.js";
import { LimitError, ValidationError } from "../errors.js";
import { limits } from "./limits.js";

/** The way to a value that JSON cannot carry: `path[i]` is a key of `values[i]`. */
interface Fault {
  readonly path: (string | number)[];
  readonly values: unknown[];
}

/** JSON text that parses back to the same value. An `undefined` property counts as absent. */
export function encodeJson(value: unknown, at: string): string {
  const fault = findFault(value, 0);
  if (fault) throw explain(fault, at);
  try {
    return JSON.stringify(value);
  } catch (cause) {
    throw new LimitError(`${at} is too large to store. Split it over several rows.`, { cause });
  }
}

function findFault(value: unknown, depth: number): Fault | undefined {
  // SQL would read a lone surrogate as text that is not UTF-8.
  if (typeof value === "string" ? value.isWellFormed() : Number.isFinite(value)) return;
  if (typeof value === "boolean" || value === null) return;
  if (depth < limits.jsonDepth) {
    if (Array.isArray(value)) {
      for (let index = 0; index < value.length; index++) {
        const fault = findFault(value[index], depth + 1);
        if (fault) return within(fault, value, index);
      }
      return;
    }
    if (isPlain(value)) {
      for (const key in value) {
        const member = value[key];
        const fault = member === undefined ? undefined : findFault(member, depth + 1);
        if (fault) return within(fault, value, key);
      }
      return;
    }
  }
  return { path: [], values: [value] };
}

function within(fault: Fault, parent: unknown, key: string | number): Fault {
  fault.path.unshift(key);
  fault.values.unshift(parent);
  return fault;
}

function explain({ path, values }: Fault, at: string): Error {
  if (new Set(values).size < values.length) {
    return new ValidationError(`${at} holds a cycle, which JSON cannot carry. Break the cycle.`);
  }
  const value = values.at(-1);
  if (Array.isArray(value) || isPlain(value)) {
    return new LimitError(`${at} is nested over ${limits.jsonDepth} levels deep. Flatten it.`);
  }
  const place = path.map((key) => `[${show(key)}]`).join("");
  return new ValidationError(
    `${at}${place} is ${show(value)}, which JSON would lose or garble. ` +
      "Use plain objects, arrays, well-formed strings, finite numbers, booleans and null.",
  );
}

export function freezeJson<T>(value: T): T {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) for (const item of value) freezeJson(item);
  else for (const key in value) freezeJson(value[key]);
  return Object.freeze(value);
}
