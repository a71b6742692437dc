# TaylorIntegration.jl on the three problems of `julia.py`, which talks to this script by lines.
#
#   expand NAME ORDER Y0...           gives the seconds for one expansion
#   solve NAME ORDER TOL T1 Y0...     gives the seconds for one solve, its steps and its end state
using TaylorIntegration

@taylorize function pcr3bp!(du, u, mu, t)
    local rest = 1 - mu
    near = u[1] - mu
    far = u[1] + rest
    across = u[2]^2
    a = rest * (((near^2) + across)^(-1.5))
    b = mu * (((far^2) + across)^(-1.5))
    pull = a + b
    du[1] = u[3] + u[2]
    du[2] = u[4] - u[1]
    du[3] = (u[4] - (pull * near)) - b
    du[4] = (-u[3]) - (pull * u[2])
    return nothing
end

@taylorize function henon_heiles!(du, u, p, t)
    du[1] = u[3]
    du[2] = u[4]
    du[3] = (-u[1]) - (2 * (u[1] * u[2]))
    du[4] = ((-u[2]) - (u[1]^2)) + (u[2]^2)
    return nothing
end

@taylorize function pendulum!(du, u, p, t)
    du[1] = u[2]
    du[2] = -sin(u[1])
    return nothing
end

const FIELDS = Dict("pcr3bp" => pcr3bp!, "henon_heiles" => henon_heiles!, "pendulum" => pendulum!)
const MU = 0.01

function expansion(field, order, y0)
    t, x = Taylor1(order), Taylor1.(y0, order)
    dx = deepcopy(x)
    memory = TaylorIntegration._allocate_jetcoeffs!(Val(field), t, x, dx, MU)
    many() = for _ in 1:2000
        TaylorIntegration.jetcoeffs!(Val(field), t, x, dx, MU, memory)
    end
    return [minimum(@elapsed(many()) for _ in 1:5) / 2000]
end

function solution(field, order, tol, t1, y0)
    run(room) = taylorinteg(field, y0, 0.0, t1, order, tol, MU; maxsteps = room, dense = false)
    steps = length(run(200_000).t)
    seconds = minimum(@elapsed(run(steps + 1)) for _ in 1:5)
    return [seconds; steps; run(steps + 1).x[end, :]]
end

for line in eachline(stdin)
    task, name, order, rest... = split(line)
    field, numbers = FIELDS[name], parse.(Float64, rest)
    if task == "expand"
        results = expansion(field, parse(Int, order), numbers)
    else
        results = solution(field, parse(Int, order), numbers[1], numbers[2], numbers[3:end])
    end
    println(join(results, " "))
    flush(stdout)
end
