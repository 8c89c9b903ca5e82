import { inspect } from "node:util";
import { isNativeError } from "node:util/types";
import { type Subject, ValidationError } from "./errors.js";

export type ErrorClass = new (message: string, options?: ErrorOptions & Subject) => Error;

/** The longest delay that Node's timers take. */
export const LONGEST_TIMEOUT = 2 ** 31 - 1;

/** A value as it appears in an error message: on one line, escaped and cut short. */
export function show(value: unknown): string {
  const text = inspect(value, {
    depth: 1,
    breakLength: Infinity,
    compact: true,
    maxArrayLength: 8,
    maxStringLength: 80,
  });
  return text.length > 200 ? `${text.slice(0, 200)}…` : text;
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** An object whose own properties are its content: not a collection, and not a promise. */
export function isRecord(value: unknown): value is Record<string, unknown> {
  return isObject(value) && !(Symbol.iterator in value) && !isThenable(value);
}

/** An object literal or a null-prototype object, from any realm. */
export function isPlain(value: unknown): value is Record<string, unknown> {
  if (!isObject(value)) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return (
    prototype === Object.prototype ||
    prototype === null ||
    Object.getPrototypeOf(prototype) === null
  );
}

/** An error from any realm. Under Jest, those of Node and of the driver are of another. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || isNativeError(value);
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

/** Refuses anything but an object with known option names. Left out, options are empty. */
export function checkOptions<T extends object>(
  call: string,
  options: T | undefined,
  known: readonly (keyof T & string)[],
  Refusal: ErrorClass = ValidationError,
): Partial<T> {
  if (options === undefined) return {};
  if (!isPlain(options)) {
    throw new Refusal(`${call} takes options { ${known.join(", ")} }, not ${show(options)}.`);
  }
  for (const name of Object.keys(options)) {
    if (!(known as readonly string[]).includes(name)) {
      throw new Refusal(`${call} has no option ${show(name)}. Use one of: ${known.join(", ")}.`);
    }
  }
  return options;
}

export function checkInteger(
  name: string,
  value: unknown,
  min: number,
  max: number = Number.MAX_SAFE_INTEGER,
): number {
  if (Number.isInteger(value) && (value as number) >= min && (value as number) <= max) {
    return value as number;
  }
  const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
  throw new ValidationError(`${name} must be a whole number ${range}, not ${show(value)}.`);
}

export function checkChoice<const T>(name: string, value: unknown, choices: readonly T[]): T {
  if (choices.includes(value as T)) return value as T;
  const list = choices.map(show).join(" or ");
  throw new ValidationError(`${name} must be ${list}, not ${show(value)}.`);
}

export function checkStrings(name: string, value: unknown): string[] {
  if (Array.isArray(value) && [...value].every((item) => typeof item === "string")) {
    return [...value];
  }
  throw new ValidationError(`${name} must be an array of strings, not ${show(value)}.`);
}

export function checkFunction(name: string, value: unknown): void {
  if (typeof value !== "function") {
    throw new ValidationError(`${name} must be a function, not ${show(value)}.`);
  }
}

export function checkSignal(signal: unknown): void {
  if (signal !== undefined && !(signal instanceof AbortSignal)) {
    throw new ValidationError(`signal must be an AbortSignal, not ${show(signal)}.`);
  }
}

/** Runs a value check on behalf of a caller whose faults have another class than a row's. */
export function refusingAs<T>(Refusal: ErrorClass, check: () => T): T {
  try {
    return check();
  } catch (error) {
    if (!(error instanceof ValidationError)) throw error;
    throw new Refusal(error.message, { cause: error, model: error.model, field: error.field });
  }
}
