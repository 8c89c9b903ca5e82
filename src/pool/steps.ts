/**
 * Long work that yields wherever the event loop may have a turn. Where it has just learnt about how
 * many bytes it is going to write, it yields that number. On a remote session it may yield a promise,
 * and must not go on before that has resolved.
 */
export type Steps<T> = Generator<number | Promise<void> | undefined, T, void>;

/** Runs the work to its end, with no turn for anyone. */
export function atOnce<T>(steps: Steps<T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** The work, which has no result where it is given up. Each step asks, with the bytes that it foretells. */
export function* unless<T>(
  givesUp: (bytes: number) => boolean,
  steps: Steps<T>,
): Steps<[T] | undefined> {
  for (;;) {
    const { done, value } = steps.next();
    if (done) return [value];
    if (givesUp(typeof value === "number" ? value : 0)) return void steps.return(undefined as T);
    yield;
  }
}
