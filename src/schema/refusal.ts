import { SchemaError } from "../errors.js";

/** Why a migration is refused. The text ends with the remedy. */
export interface Cause {
  readonly text: string;
  /** The model whose stored rows or shape are in the way. */
  readonly model?: string;
  readonly field?: string;
}

const culprits = new WeakMap<Error, string[]>();

export function refusal(path: string, causes: readonly Cause[], cause?: unknown): SchemaError {
  const list = causes.map(({ text }) => `\n- ${text}`).join("");
  const common = (part: "model" | "field"): string | undefined =>
    new Set(causes.map((it) => it[part])).size === 1 ? causes[0]?.[part] : undefined;
  const model = common("model");
  const error = new SchemaError(`The models do not fit ${path}, which is unchanged:${list}`, {
    cause,
    model,
    field: model && common("field"),
  });
  culprits.set(
    error,
    causes.flatMap(({ model }) => model ?? []),
  );
  return error;
}

/** The models that a refusal would be lifted for, if they started empty. */
export function culpritsOf(error: Error): readonly string[] {
  return culprits.get(error) ?? [];
}
