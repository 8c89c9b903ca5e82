import { isObject } from "../arguments.js";
import { ModelwatchError } from "../errors.js";

const LONGEST_REASON = 500;
const LONGEST_RETRY_AFTER = 600_000;

/** A server's text, as one line that is safe on a terminal. */
export function oneLine(text: string): string {
  const line = text.replace(/[\s\p{Cc}\u202a-\u202e\u2066-\u2069]+/gu, " ").trim();
  return line.length > LONGEST_REASON ? `${line.slice(0, LONGEST_REASON)}…` : line;
}

/** A refusal by the server: an HTTP status, or an ERROR event. */
export class Refusal extends ModelwatchError {
  /** Whether the server does not have the version, as too old or too new. */
  readonly outdated: boolean;
  /** In milliseconds. */
  readonly retryAfter: number;

  /** `body` is a Status, or plain text. */
  constructor(
    readonly code: number,
    body: unknown,
    header?: string,
  ) {
    const { message = body, details } = isObject(body) ? body : ({} as Record<string, unknown>);
    const reason = typeof message === "string" ? oneLine(message) : "";
    super(`the server answered ${code}${reason && `: ${reason}`}`);
    const { causes, retryAfterSeconds } = isObject(details)
      ? details
      : ({} as Record<string, unknown>);
    this.outdated =
      code === 410 ||
      /Too large resource version/.test(reason) ||
      (Array.isArray(causes) && causes.some((it) => it?.reason === "ResourceVersionTooLarge"));
    const seconds = Number(header ?? retryAfterSeconds);
    const asked = (seconds >= 0 ? 1000 * seconds : Date.parse(header ?? "") - Date.now()) || 0;
    this.retryAfter = Math.min(Math.max(asked, 0), LONGEST_RETRY_AFTER);
  }
}

/** The connection gave nothing for `timeout`. */
export class Silence extends ModelwatchError {
  constructor(timeout: number) {
    super(`the server was silent for ${timeout} ms`);
  }
}

/** What the mirror reports: the source, and the reason in one line. */
export function failureOf(subject: string, cause: unknown): ModelwatchError {
  const { message, code } = (isObject(cause) ? cause : {}) as { message?: unknown; code?: unknown };
  // A connection that fails at each of several addresses has a code and no message.
  return new ModelwatchError(oneLine(`${subject}: ${message || code || String(cause)}`), { cause });
}
