import { token } from "../scene.js";

export function connect({ address, key, who }, on) {
  let socket;
  let present = [];
  let hasLeft = false;
  const open = () => {
    socket = new WebSocket(`ws://${address}/rooms/${key}?who=${who}&token=${token()}`);
    socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      if (message.history) on.greeted(message.history);
      if (message.said) on.heard(message.said);
      if (message.left) on.left(message.left);
      present = message.present ?? present.filter((other) => other !== message.left);
    };
    socket.onclose = () => {
      on.closed();
      if (!hasLeft) setTimeout(open, 100);
    };
  };
  open();
  return {
    isUp: () => socket.readyState === WebSocket.OPEN,
    say: (line) => socket.send(line),
    present: () => present,
    leave() {
      hasLeft = true;
      socket.close();
    },
  };
}
