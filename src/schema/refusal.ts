import { SchemaError } from "../errors.js";

/** Why a migration is refused. The text ends with the remedy. */
export interface Cause {
  readonly text: string;
  /** The model whose stored rows or shape are in the way. */
  readonly model?: string;
}

const culprits = new WeakMap<Error, string[]>();

export function refusal(path: string, causes: readonly Cause[], cause?: unknown): SchemaError {
  const list = causes.map(({ text }) => `\n- ${text}`).join("");
  const error = new SchemaError(`The models do not fit ${path}, which is unchanged:${list}`, {
    cause,
    model: new Set(causes.map((it) => it.model)).size === 1 ? causes[0]?.model : undefined,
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
