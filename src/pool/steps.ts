/** Long work that yields wherever the event loop may have a turn. */
export type Steps<T> = Generator<void, T, void>;

/** Runs the work to its end, with no turn for anyone. */
export function atOnce<T>(steps: Steps<T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}
