"""Where an expression graph has kinks: the quantities at whose zeros it changes its formula."""

import casadi

_OF_DIFFERENCE = (casadi.OP_FMIN, casadi.OP_FMAX, casadi.OP_LT, casadi.OP_LE)
_OF_ARGUMENT = (casadi.OP_FABS, casadi.OP_SIGN)


def switching_function(field: casadi.Function) -> casadi.Function | None:
    """For a function of (x, u), those quantities that depend on x. None if it is smooth in x."""
    codes = set(map(field.instruction_id, range(field.n_instructions())))
    if not codes.intersection(_OF_DIFFERENCE + _OF_ARGUMENT):
        return None
    x, u = field.sx_in()
    nodes = casadi.Function("nodes", [x, u], [field(x, u)]).instructions_sx()
    switches = []
    for node in casadi.vertsplit(nodes):
        if node.op() in _OF_DIFFERENCE:
            switches.append(node.dep(0) - node.dep(1))
        elif node.op() in _OF_ARGUMENT:
            switches.append(node.dep(0))
    column = casadi.vertcat(*switches)
    of_state = [k for k, does in enumerate(casadi.which_depends(column, x, 1, True)) if does]
    return casadi.Function("switches", [x, u], [column[of_state]]) if of_state else None
