/** What the clients of Yjs and of Hocuspocus have in common. */
export function watch(document, awareness, who, on) {
  const lines = document.getArray("lines");
  lines.observe(({ delta }) => delta.flatMap(({ insert = [] }) => insert).forEach(on.heard));
  awareness.setLocalState({ who });
  const names = new Map();
  awareness.on("change", ({ removed }) => {
    for (const [id, state] of awareness.getStates()) names.set(id, state.who);
    for (const id of removed) on.left(names.get(id));
  });
  return {
    say: (line) => lines.push([line]),
    present: () => Array.from(awareness.getStates().values(), (state) => state.who),
  };
}
