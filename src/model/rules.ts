// What a field asks of its values beyond their type. Rules are in the program, never in the file.
import { isThenable, show } from "../arguments.js";
import { DefinitionError, ValidationError } from "../errors.js";
import type { StandardSchema } from "./types.js";

/** Gives the value to store, or refuses it in the name of the field `at`. */
export type Rule = (value: unknown, at: string) => unknown;

const MOST_ISSUES = 5;

export function oneOfRule(literals: readonly unknown[]): Rule {
  if (!literals.length || !literals.every((it) => typeof it === "string")) {
    throw new DefinitionError(
      `.oneOf() takes strings, as in .oneOf("a", "b"), not ${show(literals)}.`,
    );
  }
  const allowed = new Set<unknown>(literals);
  return (value, at) => {
    if (allowed.has(value)) return value;
    throw new ValidationError(
      `${at} must be one of ${literals.map(show).join(", ")}, not ${show(value)}.`,
    );
  };
}

export function schemaRule(schema: unknown): Rule {
  const standard = (schema as Partial<StandardSchema> | null | undefined)?.["~standard"];
  if (typeof standard?.validate !== "function") {
    throw new DefinitionError(
      `.check() takes a Standard Schema, such as one of zod, valibot or arktype, not ${show(schema)}.`,
    );
  }
  return (value, at) => {
    const result = standard.validate(value);
    if (isThenable(result)) {
      result.then(undefined, () => {});
      throw new DefinitionError(
        `The schema of ${at} is asynchronous, or threw. Use a synchronous one, or validate before the write.`,
      );
    }
    const { issues, value: output } = result as { issues?: readonly Issue[]; value?: unknown };
    if (!issues) return output;
    const listed = issues.slice(0, MOST_ISSUES).map((issue) => describe(issue, at));
    if (issues.length > MOST_ISSUES) listed.push(`and ${issues.length - MOST_ISSUES} more`);
    throw new ValidationError(`${listed.join("; ")}.`, { cause: issues });
  };
}

interface Issue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: unknown })[];
}

/** `VM.disks[0].size: Too small` */
function describe({ message, path = [] }: Issue, at: string): string {
  const steps = Array.from(path, (segment) => {
    const key = typeof segment === "object" ? segment.key : segment;
    return typeof key === "string" && /^[A-Za-z_$][\w$]*$/.test(key) ? `.${key}` : `[${show(key)}]`;
  });
  return `${at}${steps.join("")}: ${message.replace(/\p{Cc}+/gu, " ").replace(/\.$/, "")}`;
}
